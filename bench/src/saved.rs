//! Reading saved results, in whatever encoding a shell or an editor has left them.

use std::io::{self, Read};

use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};

use crate::Outcome;
use crate::compare::Comparison;
use crate::outcome::{SCHEMA, Sweep};
use crate::page::Page;
use crate::qualify::Qualification;

/// The limit on the input, which is several times the size of the longest run's result.
const MAX_LEN: u64 = 256 << 20;
/// The fewest octets that a file must have for each run, object and string in it. Real results have
/// at least a third more.
const LEAST_PER_RUN: usize = 512;
const LEAST_PER_OBJECT: usize = 32;
const LEAST_PER_STRING: usize = 10;
/// Those rules do not apply to a small file.
const ALLOWANCE: usize = 1 << 20;

/// Why saved results could not be read. Each displays as one line, with the cause and the remedy.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SavedError {
    /// The reader failed.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// There is too much input.
    #[error("it is larger than 256 MiB: split it into files of fewer runs")]
    TooLarge,
    /// There is no result in it.
    #[error(
        "it is empty: save a result with `tp4x load --json > FILE`, and see that the run succeeds"
    )]
    Empty,
    /// It is not JSON, for this reason.
    #[error("it is not JSON ({0}): save only the standard output of `tp4x load --json`")]
    Syntax(String),
    /// It is JSON, but for this reason not a result.
    #[error(
        "it is not a saved result ({0}): save one with `tp4x load --json`, and leave it as it is"
    )]
    Shape(String),
    /// It holds a comparison, where runs of a load were expected.
    #[error("it holds a result of `tp4x compare`, which only `tp4x report` reads, one to a file")]
    Comparison,
    /// It has this schema, which is newer than any that this version knows.
    #[error("it has schema {0}, and this version reads up to {SCHEMA}: update tp4x")]
    Newer(u64),
}

impl Sweep {
    /// Reads the JSON of an [`Outcome`] or a [`Sweep`], or of several one after another. A
    /// [`Qualification`] gives a run for each size.
    ///
    /// It takes UTF-8, UTF-16 and UTF-32, with or without a byte-order mark, and ignores fields that
    /// it does not know. It returns at least one run.
    pub fn read(reader: impl Read) -> Result<Self, SavedError> {
        Self::of_documents(&documents(&text(reader)?)?)
    }

    fn of_documents(documents: &[(Kind, &str)]) -> Result<Self, SavedError> {
        let mut runs = Vec::new();
        for &(kind, json) in documents {
            match kind {
                Kind::Run => runs.push(parse(json)?),
                Kind::Sweep => runs.append(&mut parse::<Self>(json)?.runs),
                Kind::Qualification => runs.extend(runs_of(parse(json)?)),
                Kind::Comparison => return Err(SavedError::Comparison),
            }
        }
        if runs.is_empty() { Err(SavedError::Empty) } else { Ok(Self::new(runs)) }
    }
}

impl Page {
    /// The page for a saved [`Comparison`] or [`Qualification`], or for whatever [`Sweep::read`] takes.
    pub fn of_saved(reader: impl Read) -> Result<Self, SavedError> {
        let text = text(reader)?;
        match documents(&text)?[..] {
            [(Kind::Comparison, json)] => Ok(Self::of_comparison(&parse::<Comparison>(json)?)),
            [(Kind::Qualification, json)] => Ok(Self::of_qualification(&parse(json)?)),
            ref documents => Ok(Self::of_runs(&Sweep::of_documents(documents)?.runs)),
        }
    }
}

#[derive(Clone, Copy, Debug)]
enum Kind {
    Run,
    Sweep,
    Qualification,
    Comparison,
}

/// What tells the kinds apart. It takes no memory for the content.
#[derive(Default, Deserialize)]
struct Outline {
    schema: Option<u64>,
    runs: Option<Vec<IgnoredAny>>,
    sizes: Option<Vec<IgnoredAny>>,
    workloads: Option<IgnoredAny>,
}

/// A run for each size, or one for a failure before the first. Only the first run has the hosts, which
/// are the same for all.
fn runs_of(result: Qualification) -> Vec<Outcome> {
    let mut runs: Vec<_> = result.sizes.iter().map(|size| result.as_run(size)).collect();
    if runs.is_empty() && result.failure.is_some() {
        runs.push(result.as_run(&Default::default()));
    }
    let own_settings = [
        ("qualify.ceiling".into(), result.ceiling().unwrap_or_else(|| "none".into())),
        ("qualify.max_loss".into(), format!("{}%", result.settings.max_loss_percent)),
    ];
    if let Some(first) = runs.first_mut() {
        (first.date, first.command_line, first.failure) =
            (result.date, result.command_line, result.failure);
        (first.host, first.server_hosts) = (result.host, result.server_hosts);
        first.host.iter_mut().for_each(|host| host.settings.extend(own_settings.clone()));
    }
    runs
}

fn text(reader: impl Read) -> Result<String, SavedError> {
    let mut octets = Vec::new();
    if reader.take(MAX_LEN + 1).read_to_end(&mut octets)? as u64 > MAX_LEN {
        return Err(SavedError::TooLarge);
    }
    octets.shrink_to_fit();
    let mut text = decode(octets);
    // Files that were joined have a byte-order mark at each join, and DOS tools leave Ctrl-Z at the
    // end.
    text.retain(|c| !matches!(c, '\u{feff}' | '\u{1a}'));
    Ok(text)
}

/// The JSON values of a saved file, each with a schema that this version knows.
fn documents(text: &str) -> Result<Vec<(Kind, &str)>, SavedError> {
    let mut documents = Vec::new();
    let mut values = serde_json::Deserializer::from_str(text).into_iter::<IgnoredAny>();
    let (mut start, mut runs) = (0, 0);
    while let Some(value) = values.next() {
        value.map_err(|error| SavedError::Syntax(error.to_string()))?;
        let json = text[std::mem::replace(&mut start, values.byte_offset())..start].trim_start();
        let outline = if json.starts_with('{') { parse(json)? } else { Outline::default() };
        let kind = match outline {
            Outline { schema: None | Some(0), .. } => return Err(shape("it has no schema number")),
            Outline { schema: Some(schema), .. } if schema > SCHEMA.into() => {
                return Err(SavedError::Newer(schema));
            }
            Outline { workloads: Some(_), .. } => Kind::Comparison,
            Outline { runs: Some(_), .. } => Kind::Sweep,
            Outline { sizes: Some(_), .. } => Kind::Qualification,
            _ => Kind::Run,
        };
        runs += outline.runs.or(outline.sizes).map_or(1, |runs| runs.len());
        check_density(runs, "runs", LEAST_PER_RUN, text)?;
        documents.push((kind, json));
    }
    let count = |wanted| text.bytes().filter(|&octet| octet == wanted).count();
    check_density(count(b'{'), "objects", LEAST_PER_OBJECT, text)?;
    check_density(count(b'"') / 2, "strings", LEAST_PER_STRING, text)?;
    Ok(documents)
}

/// An empty object or string takes many times its length in memory, so a file of little else is
/// refused before it is parsed.
fn check_density(count: usize, what: &str, least: usize, text: &str) -> Result<(), SavedError> {
    match count.saturating_mul(least) <= text.len() + ALLOWANCE {
        true => Ok(()),
        false => Err(shape(format_args!("it has {count} {what} in {} octets", text.len()))),
    }
}

fn parse<T: DeserializeOwned>(json: &str) -> Result<T, SavedError> {
    serde_json::from_str(json).map_err(shape)
}

/// JSON starts with ASCII, so its first zero octets show the encoding (RFC 4627, section 3). What
/// cannot be decoded can only be in a description, and is replaced.
fn decode(octets: Vec<u8>) -> String {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(
            &octets.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>(),
        )
    };
    let utf32 = |unit: fn([u8; 4]) -> u32| {
        let units = octets.as_chunks().0.iter().copied().map(unit);
        units.map(|unit| char::from_u32(unit).unwrap_or(char::REPLACEMENT_CHARACTER)).collect()
    };
    match octets[..] {
        [0, 0, ..] => utf32(u32::from_be_bytes),
        [_, _, 0, 0, ..] => utf32(u32::from_le_bytes),
        [0xfe, 0xff, ..] | [0, ..] => utf16(u16::from_be_bytes),
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(u16::from_le_bytes),
        _ => String::from_utf8(octets)
            .unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into_owned()),
    }
}

fn shape(reason: impl ToString) -> SavedError {
    SavedError::Shape(reason.to_string().chars().take(200).collect())
}
