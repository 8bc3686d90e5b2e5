//! The queries, as commands.

use clap::Args;

use crate::query::Query;
use crate::source::SourceArgs;
use crate::source::answer::{AnswerArgs, answer};
use crate::sys::complain;

#[derive(Args)]
pub(super) struct AskArgs {
    #[command(flatten)]
    sources: SourceArgs,

    #[command(flatten)]
    options: AnswerArgs,
}

pub(super) fn run(
    query: &Query,
    AskArgs {
        mut sources,
        options,
    }: AskArgs,
) -> Result<String, String> {
    sources.take_bare_match()?;
    let (mut answer, warnings) = answer(query, sources, &options)?;
    if options.query.csv {
        answer
            .caveats()
            .iter()
            .for_each(|caveat| complain("note", caveat));
    }
    // A table's reader sees standard error too, but a program may not.
    if options.query.json || options.query.csv {
        answer.body.notes.extend(warnings);
    }
    Ok(answer.render(&options.query))
}
