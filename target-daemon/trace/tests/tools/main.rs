//! The readers, and the commands that need no live target.

mod commands;
mod reading;
