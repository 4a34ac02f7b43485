//! Where commands have their keys, as the target's `COMMAND` says.

use std::collections::HashMap;

use anyhow::{Context, Result};
use redis::{FromRedisValue, Value};

use crate::server::Connection;

enum Positions {
    Fixed {
        first: usize,
        last: i64,
        step: usize,
    },
    /// Only the server can tell.
    Movable,
}

pub struct CommandTable(HashMap<Vec<u8>, Positions>);

impl CommandTable {
    pub fn fetch(connection: &mut Connection) -> Result<Self> {
        let mut table = Self(HashMap::new());
        for row in connection.call::<Vec<Value>>(&["COMMAND"])? {
            table.add(&row).context("the target's COMMAND reply is malformed")?;
        }
        Ok(table)
    }

    fn add(&mut self, row: &Value) -> Option<()> {
        let [name, _arity, flags, Value::Int(first), Value::Int(last), Value::Int(step), rest @ ..] =
            row.as_sequence()?
        else {
            return None;
        };
        let flags = Vec::<String>::from_redis_value_ref(flags).ok()?;
        let positions = if flags.iter().any(|flag| flag == "movablekeys") {
            Positions::Movable
        } else {
            let (first, step) = ((*first).try_into().ok()?, (*step).try_into().ok()?);
            Positions::Fixed { first, last: *last, step }
        };
        self.0.insert(String::from_redis_value_ref(name).ok()?.into_bytes(), positions);
        let subcommands = rest.get(3).and_then(Value::as_sequence).unwrap_or_default();
        subcommands.iter().try_for_each(|row| self.add(row))
    }

    /// `None` if the target does not know the command.
    pub fn keys(
        &self,
        command: &[Vec<u8>],
        connection: &mut Connection,
    ) -> Result<Option<Vec<Vec<u8>>>> {
        let lookup = |words| self.0.get(&command.get(..words)?.join(&b'|').to_ascii_lowercase());
        let positions = match lookup(1) {
            Some(Positions::Fixed { first: 0, .. }) => lookup(2).or(lookup(1)),
            positions => positions,
        };
        Ok(match positions {
            None => None,
            Some(Positions::Fixed { first: 0, .. }) => Some(Vec::new()),
            Some(&Positions::Fixed { first, last, step }) => {
                let end = if last < 0 { command.len() as i64 + last + 1 } else { last + 1 };
                let keys = command.iter().take(end.try_into().unwrap_or(0)).skip(first);
                Some(keys.step_by(step.max(1)).cloned().collect())
            }
            Some(Positions::Movable) => {
                let mut question: Vec<&[u8]> = vec![b"COMMAND", b"GETKEYS"];
                question.extend(command.iter().map(Vec::as_slice));
                Some(connection.call(&question)?)
            }
        })
    }
}
