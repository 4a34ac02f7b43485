//! Applying a source's write commands to a target whose slots lie elsewhere.

use std::collections::BTreeMap;

use anyhow::{Result, bail, ensure};
use jiff::Timestamp;
use slotwise_types::{Slot, SlotSet};

use super::command_table::CommandTable;
use super::target::{ImportTarget, Transaction};
use super::{ImportRun, deferred_expiry, quoted};

pub struct Translator<'a> {
    import: &'a ImportRun,
    target: ImportTarget<'a>,
    table: CommandTable,
    source_slots: &'a SlotSet,
    /// One for each slot, which keeps a slot's commands in order through redirections.
    transactions: BTreeMap<Slot, Transaction>,
    database: Vec<u8>,
    pub in_transaction: bool,
}

impl<'a> Translator<'a> {
    pub fn new(import: &'a ImportRun, source_slots: &'a SlotSet) -> Result<Self> {
        let mut target = import.connect()?;
        let table = CommandTable::fetch(target.any_connection()?)?;
        let (transactions, database) = (BTreeMap::new(), b"0".to_vec());
        Ok(Self {
            import,
            target,
            table,
            source_slots,
            transactions,
            database,
            in_transaction: false,
        })
    }

    /// Returns once everything given so far has taken effect.
    pub fn flush(&mut self) -> Result<()> {
        self.target.run(std::mem::take(&mut self.transactions).into_values().collect()).map(drop)
    }

    pub fn apply(&mut self, words: &[&[u8]]) -> Result<()> {
        let [name, arguments @ ..] = words else { return Ok(()) };
        let name = name.to_ascii_uppercase();
        let shown = name.escape_ascii();
        match (&name[..], arguments) {
            // These change no data.
            (b"PING" | b"REPLCONF" | b"PUBLISH" | b"SPUBLISH" | b"SCRIPT", _) => {}
            // Nobody reads the target before the cutover, and that waits for the EXEC.
            (b"MULTI" | b"EXEC", _) => self.in_transaction = name == b"MULTI",
            (b"SELECT", [database]) => self.database = database.to_vec(),
            (b"FUNCTION", _) => self.apply_to_functions(words)?,
            (b"FLUSHALL" | b"SWAPDB", _) => {
                self.import.unsupported(format_args!("the source ran {shown}"))?
            }
            _ if self.database != b"0" => self.import.unsupported(format_args!(
                "the source ran {shown} in database {}, and only database 0 is supported",
                self.database.escape_ascii()
            ))?,
            (b"FLUSHDB" | b"MOVE" | b"EVAL" | b"EVALSHA", _) => {
                self.import.unsupported(format_args!("the source ran {shown}"))?;
            }
            (b"RESTORE-ASKING", _) => bail!("the source is being resharded"),
            (b"DEL" | b"UNLINK", keys) => {
                keys.iter().try_for_each(|key| self.route(&[&name, key]))?;
            }
            (b"MSET" | b"MSETNX", pairs) => {
                let (pairs, _) = pairs.as_chunks();
                pairs.iter().try_for_each(|[key, value]| self.route(&[b"SET", key, value]))?;
            }
            _ => self.route(words)?,
        }
        Ok(())
    }

    /// Every shard of a source reports the same change, so repeating it has to be harmless.
    fn apply_to_functions(&mut self, words: &[&[u8]]) -> Result<()> {
        let is = |word: &[u8], wanted: &str| word.eq_ignore_ascii_case(wanted.as_bytes());
        match words {
            [name, action, .., source] if is(action, "LOAD") => {
                self.target.send_to_every_master(&[name, action, b"REPLACE", source])
            }
            [name, action, payload, policy @ ..]
                if is(action, "RESTORE") && policy.iter().all(|word| is(word, "APPEND")) =>
            {
                self.target.send_to_every_master(&[name, action, payload, b"REPLACE"])
            }
            _ => self.target.send_to_every_master(words),
        }
    }

    fn route(&mut self, words: &[&[u8]]) -> Result<()> {
        let shown = words.first().copied().unwrap_or_default().escape_ascii();
        let mut command: Vec<Vec<u8>> = words.iter().map(|word| word.to_vec()).collect();
        deferred_expiry::defer_in(&mut command, Timestamp::now().as_millisecond());
        let keys = self.table.keys(&command, self.target.any_connection()?)?.unwrap_or_default();
        let Some(first) = keys.first() else {
            let key = quoted(words.get(1).copied().unwrap_or_default());
            return self
                .import
                .unsupported(format_args!("the target has no command like {shown} {key}"));
        };
        let slot = Slot::of_key(first);
        ensure!(self.source_slots.contains(slot), "the source is being resharded");
        if !self.target.is_cluster() {
            self.transactions
                .entry(Slot::FIRST)
                .or_insert_with(|| Transaction::new(first))
                .add(&command);
        } else if let Some(other) = keys.iter().find(|key| Slot::of_key(key) != slot) {
            let (first, other) = (quoted(first), quoted(other));
            return self.import.unsupported(format_args!(
                "the source ran {shown} on {first} and {other}, which are in different slots"
            ));
        } else {
            self.transactions.entry(slot).or_insert_with(|| Transaction::new(first)).add(&command);
        }
        Ok(())
    }
}
