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
    asked: AnswerArgs,
}

pub(super) fn run(
    query: &Query,
    AskArgs { mut sources, asked }: AskArgs,
) -> Result<String, String> {
    sources.take_bare_match()?;
    let (mut answer, warnings) = answer(query, sources, &asked)?;
    if asked.query.csv {
        answer.caveats().iter().for_each(|it| complain("note", it));
    }
    // A table's reader sees standard error too, but a program may not.
    if asked.query.json || asked.query.csv {
        answer.body.notes.extend(warnings);
    }
    Ok(answer.render(&asked.query))
}
