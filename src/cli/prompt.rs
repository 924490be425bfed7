//! Questions to the person at the terminal. They go to standard error, so `--json` stays clean.

use std::io::{IsTerminal, Write};

use zeroize::Zeroizing;

use super::failure::input_needed;
use crate::error::{Error, ErrorCode, Party, Result, Step};
use crate::store::Secret;

pub(super) fn is_possible() -> bool {
    std::io::stdin().is_terminal() && std::io::stderr().is_terminal()
}

/// One line, trimmed. The end of input is an error, and never an answer.
pub(super) fn line(question: &str) -> Result<String> {
    let _ = write!(std::io::stderr(), "{question} ");
    let mut answer = String::new();
    match std::io::stdin().read_line(&mut answer) {
        Ok(1..) => Ok(answer.trim().to_owned()),
        _ => Err(unanswered()),
    }
}

/// No, unless the answer is yes.
pub(super) fn confirm(question: &str) -> Result<bool> {
    Ok(is_yes(&line(&format!("{question} [y/N]"))?))
}

pub(super) fn is_yes(answer: &str) -> bool {
    answer.eq_ignore_ascii_case("y") || answer.eq_ignore_ascii_case("yes")
}

pub(super) fn passphrase(label: &str) -> Result<Secret> {
    Secret::passphrase(&read_hidden(label)?)
}

/// Asked twice: a typo here would lock everything away.
pub(super) fn new_passphrase(label: &str) -> Result<Secret> {
    let first = read_hidden(label)?;
    if first != read_hidden("Once more")? {
        return Err(Error::invalid(ErrorCode::PassphraseMismatch, "the two passphrases differ; nothing was changed")
            .by(Party::User));
    }
    Secret::passphrase(&first)
}

fn read_hidden(label: &str) -> Result<Zeroizing<String>> {
    rpassword::prompt_password(format!("{label}: ")).map(Zeroizing::new).map_err(|_| unanswered())
}

fn unanswered() -> Error {
    input_needed(ErrorCode::NoAnswer, "the terminal closed before the question was answered", Step::Input)
}
