//! The subcommands. The comment on each one's arguments is its help.

pub mod check_config;
pub mod demo;
pub mod drain;
pub mod inspect;
pub mod manual;
pub mod query;
pub mod run;
pub mod vm;
