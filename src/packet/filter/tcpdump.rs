//! Our spelling of a filter that was written for tcpdump, for the error that refuses it.

use std::iter::Peekable;

/// `None` if the text is not in tcpdump's style, or needs more than our filters can say.
pub(super) fn translate(text: &str) -> Option<String> {
    let spaced = text.replace(['(', ')'], " ").replace('!', " not ");
    let mut words = spaced.split_whitespace().peekable();
    let mut terms: Vec<String> = Vec::new();
    // tcpdump reads from left to right, so "a and b or c" has no form here without its brackets.
    let (mut last_name, mut is_alternative) = (None, false);
    while let Some(word) = words.next() {
        match word {
            "and" | "&&" => is_alternative = false,
            "or" | "||" if terms.len() > 1 && !text.contains('(') => return None,
            "or" | "||" => is_alternative = true,
            "not" if is_alternative || text.contains("not (") => return None,
            "not" => terms.push(format!(
                "!{}",
                primitive(words.next()?, &mut words, &mut last_name)?
            )),
            _ => {
                let term = primitive(word, &mut words, &mut last_name)?;
                match terms
                    .last_mut()
                    .filter(|_| std::mem::take(&mut is_alternative))
                {
                    Some(last) if last.starts_with('!') => return None,
                    Some(last) => *last = format!("{last}|{term}"),
                    None => terms.push(term),
                }
            }
        }
    }
    Some(terms.join(","))
}

/// A value without a keyword goes with the `last_name`, as in "port 80 or 443".
fn primitive<'a>(
    word: &str,
    words: &mut Peekable<impl Iterator<Item = &'a str>>,
    last_name: &mut Option<&'static str>,
) -> Option<String> {
    let is_port = |word: &&str| matches!(*word, "port" | "portrange");
    let name = match word {
        "src" | "dst" => {
            let keyword = words.next_if(|next| is_port(next) || matches!(*next, "host" | "net"));
            match (word, keyword.as_ref().is_some_and(is_port)) {
                ("src", true) => "sport",
                ("src", false) => "src",
                (_, true) => "dport",
                (_, false) => "dst",
            }
        }
        "ether" => match words.next()? {
            "src" => "eth_src",
            "dst" => "eth_dst",
            "proto" => "eth_type",
            word @ ("broadcast" | "multicast") => return Some(word.to_owned()),
            _ => return None,
        },
        "port" | "portrange" => "l4port",
        "host" => "host",
        "net" => "net",
        "vlan" => "vlan",
        "proto" => "proto",
        "ip6" => return Some("ipv6".to_owned()),
        _ if word.starts_with(|it: char| it.is_ascii_digit()) => {
            return Some(format!("{}={word}", (*last_name)?));
        }
        _ => return Some(word.to_owned()),
    };
    *last_name = Some(name);
    Some(format!("{name}={}", words.next()?))
}
