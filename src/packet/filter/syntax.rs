//! A filter's text form.

use std::fmt;
use std::str::FromStr;

use super::term::{Term, Test};
use super::values::{self, PROTOCOLS};
use super::{Filter, tcpdump};
use crate::packet::field::prefix_mask;
use crate::packet::{Field, FlowKey};

/// As a value, it matches where a tenant's or a drop's field has none.
const NONE: &str = "none";
/// Every packet is tested against all of a monitor's filter.
const MAX_TESTS: usize = 1000;

/// A name as a filter takes it, in quotes if it needs them. `None` is no value.
pub(crate) fn quoted(name: Option<&str>) -> String {
    let is_plain = |it: char| it.is_alphanumeric() || "-_.:/#@".contains(it);
    match name {
        None => NONE.to_owned(),
        Some(name) if name != NONE && !name.is_empty() && name.chars().all(is_plain) => {
            name.to_owned()
        }
        Some(name) => format!("\"{}\"", name.replace('\\', "\\\\").replace('"', "\\\"")),
    }
}

/// The length of the name in quotes that `text` starts with, if it starts with one.
fn quoted_length(text: &str) -> Option<usize> {
    let mut characters = text.strip_prefix('"')?.char_indices();
    loop {
        match characters.next()? {
            (_, '\\') => drop(characters.next()),
            (at, '"') => return Some(at + 2),
            _ => {}
        }
    }
}

fn unquoted(text: &str) -> String {
    let text = text.trim();
    if quoted_length(text) != Some(text.len()) {
        return text
            .trim_matches(|it: char| it == '"' || it.is_whitespace())
            .to_owned();
    }
    let (mut name, mut characters) = (String::new(), text[1..text.len() - 1].chars().peekable());
    while let Some(character) = characters.next() {
        let escaped = characters.next_if(|&next| character == '\\' && matches!(next, '\\' | '"'));
        name.push(escaped.unwrap_or(character));
    }
    name
}

/// Splits at separators, except within a value in quotes.
fn split(text: &str, is_separator: impl Fn(char) -> bool) -> Vec<&str> {
    let (mut parts, mut start, mut skip_to) = (Vec::new(), 0, 0);
    for (at, character) in text.char_indices() {
        if at < skip_to {
            continue;
        }
        if character == '"' && (at == start || text[..at].ends_with(['=', '|'])) {
            skip_to = at + quoted_length(&text[at..]).unwrap_or(0);
        } else if is_separator(character) {
            parts.push(&text[start..at]);
            start = at + character.len_utf8();
        }
    }
    parts.push(&text[start..]);
    parts
}

/// Whether the values of the field that a term starts with are names.
fn takes_names(term: &str) -> bool {
    let field = term
        .split_once('=')
        .map(|(name, _)| Field::named(name.trim_matches('!')));
    matches!(field, Some(Ok(field)) if field.takes_names())
}

/// One term, and the name of its port if that is all there is to it.
fn parse_term(written: &str) -> Result<(Term, Option<String>), String> {
    let mut text = written.strip_prefix('!').unwrap_or(written).to_owned();
    let mut is_negated = text.len() < written.len();
    if let Some(at) = text.find('=').filter(|&at| text[..at].ends_with('!')) {
        text.remove(at - 1);
        is_negated = !is_negated;
    }
    let (mut alternatives, mut texts, mut name, mut port) = (Vec::new(), Vec::new(), None, None);
    // OVS joins the flags of one value with the same bar.
    let are_flags = (text.to_ascii_lowercase().strip_prefix("tcp_flags=")).is_some_and(|flags| {
        flags
            .chars()
            .all(|it| it.is_ascii_alphabetic() || it == '|')
    });
    for part in split(&text, |it| it == '|' && !are_flags) {
        let is_name = |name: &str| values::fields_named(&name.to_ascii_lowercase()).is_ok();
        let (prefix, value) = match part.split_once('=') {
            Some((first, _)) if first.ends_with('!') && is_name(first.trim_matches('!')) => {
                return Err(format!(
                    "{written:?}: a ! goes before a whole term, and not before one alternative"
                ));
            }
            Some((first, value)) if name.is_none() || is_name(first) => (
                format!("{}=", name.insert(first.to_ascii_lowercase())),
                value,
            ),
            _ => (String::new(), part),
        };
        let lower = value.to_ascii_lowercase();
        let Some(name) = &name else {
            alternatives.push(values::word(&lower)?);
            texts.push(lower);
            continue;
        };
        let (plain, mut shown) = (unquoted(value), None);
        for field in values::fields_named(name)? {
            let is_none = value.trim() == NONE && field != Field::Port;
            let tests = match is_none {
                true if field.is_of_tenants() => Ok(vec![Test::Name(field, None)]),
                true if field.is_of_drops() => Ok(vec![Test::equals(field, 0)]),
                _ => values::value(name, field, &plain),
            };
            if field.takes_names() && !is_none {
                shown = Some(quoted(Some(&plain)));
            }
            port = (field == Field::Port).then(|| plain.clone());
            let as_word = || values::word(&lower).ok().filter(|_| prefix.is_empty());
            alternatives.push(tests.or_else(|error| as_word().ok_or(error))?);
        }
        texts.push(prefix + &shown.unwrap_or_else(|| plain.to_ascii_lowercase()));
    }
    let text = format!("{}{}", if is_negated { "!" } else { "" }, texts.join("|"));
    // A port's own name may have a bar in it.
    if let Some(names) = text.strip_prefix("port=").filter(|_| texts.len() > 1) {
        alternatives.push(values::value("port", Field::Port, names)?);
    }
    Ok((
        Term {
            text,
            is_negated,
            alternatives,
        },
        port,
    ))
}

impl Filter {
    /// The name of an IP protocol, if a filter can spell it.
    pub fn protocol_name(proto: u8) -> Option<&'static str> {
        let known = PROTOCOLS.iter().find(|known| known.1 == proto);
        known.map(|known| known.0)
    }

    /// The fields for which a term of its own gives values, each with those as they are written.
    pub fn other_values(&self) -> impl Iterator<Item = (Field, String)> {
        self.terms.iter().filter_map(|term| {
            let (name, values) = term.text.split_once('=')?;
            let is_one = term.alternatives.len() == 1;
            Some((
                Field::named(name).ok()?,
                if is_one {
                    unquoted(values)
                } else {
                    values.to_owned()
                },
            ))
        })
    }

    fn parse(text: &str) -> Result<Self, String> {
        let mut filter = Self::default();
        for term in split(text, |it| it == ',').into_iter().map(str::trim) {
            // As in OVS, spaces also separate terms. A name may hold them.
            let words = match takes_names(term) {
                true => vec![term],
                false => split(term, char::is_whitespace),
            };
            for word in words.into_iter().filter(|word| !word.is_empty()) {
                let (term, port) = parse_term(word)?;
                filter.add(term, port)?;
                if filter.terms.iter().flat_map(Term::tests).count() > MAX_TESTS {
                    return Err(format!("a filter makes at most {MAX_TESTS} comparisons"));
                }
            }
        }
        Ok(filter)
    }

    fn add(&mut self, term: Term, port: Option<String>) -> Result<(), String> {
        let fixed = |test: &Test| match *test {
            Test::Bits { field, value, mask } if field.slot().is_none() => {
                Some((field, value, mask))
            }
            _ => None,
        };
        let is_plain = !term.is_negated && term.alternatives.len() == 1;
        if is_plain {
            for (field, value, mask) in term.tests().filter_map(fixed) {
                self.require(field, value, mask)?;
            }
            self.port_name = port.or(self.port_name.take());
        }
        if !is_plain || term.tests().any(|test| fixed(test).is_none()) {
            self.terms.insert(term);
        }
        Ok(())
    }
}

impl FromStr for Filter {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::parse(text).map_err(|error| {
            match tcpdump::translate(text).and_then(|ours| Self::parse(&ours).ok()) {
                Some(ours) => format!("this is tcpdump's style; write --filter '{ours}'"),
                None if text.split_whitespace().any(|it| matches!(it, "and" | "or" | "not")) => format!(
                    "{error}; a comma means and, | means or, and ! means not, as in 'tcp,dport=80|443,!net=10.0.0.0/8'"
                ),
                None => error,
            }
        })
    }
}

/// Equal filters are written alike, and the text parses back.
impl fmt::Display for Filter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut terms = Vec::new();
        if self.fixes(Field::Version) && !self.fixes(Field::Src) && !self.fixes(Field::Dst) {
            terms.push(if self.value.is_ipv6() { "ipv6" } else { "ip" }.to_owned());
        }
        for field in Field::NAMED.into_iter().filter(|&field| self.fixes(field)) {
            let (name, value, mask) = (field.name(), self.value.get(field), self.mask.get(field));
            terms.push(match (field, Self::protocol_name(value as u8)) {
                (Field::Src | Field::Dst, _) => {
                    let address = self.value.address(field);
                    let netmask = self
                        .value
                        .and(FlowKey::default().with(Field::Version, 0xff));
                    match mask.leading_ones() {
                        length if mask != prefix_mask(length) => {
                            let netmask = netmask.with(field, mask).address(field);
                            format!("{name}={address}/{netmask}")
                        }
                        32 if address.is_ipv4() => format!("{name}={address}"),
                        128 => format!("{name}={address}"),
                        length => format!("{name}={address}/{length}"),
                    }
                }
                (Field::Port, _) => {
                    let port = self.port_name().unwrap_or_default();
                    let is_bare = !port.contains([',', '|']) && unquoted(port) == port;
                    format!(
                        "{name}={}",
                        if is_bare {
                            port.to_owned()
                        } else {
                            quoted(Some(port))
                        }
                    )
                }
                _ if mask != field.all_ones() => format!("{name}={value:#x}/{mask:#x}"),
                (Field::Proto, Some(protocol)) => protocol.to_owned(),
                _ => format!("{name}={value}"),
            });
        }
        terms.extend(self.terms.iter().map(|term| term.text.clone()));
        f.write_str(&terms.join(","))
    }
}
