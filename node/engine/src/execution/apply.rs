//! Applies the records that come from a master, an AOF or the source of a migration.

use slotwise_log::codec::{self, Decoded};
use slotwise_resp::{Protocol, Reply};

use super::{Client, Engine, Request, dispatch, staged};
use crate::clients::Origin;
use crate::error::Outcome;

/// Fails if the command, or any command of the transaction that it ends, was refused. For
/// [`Origin::Master`] the log gets the request's own bytes. Call `Log::wake_readers` after a batch.
pub fn apply(engine: &'static Engine, client: &mut Client, request: Request) -> Outcome {
    debug_assert_ne!(client.origin, Origin::Socket);
    if client.origin == Origin::Master {
        client.effects.push_raw(request.raw, request.large);
    }
    match codec::decode(request.args) {
        Decoded::StagedSlots(slots) => {
            staged::apply(engine, client, slots);
            Ok(())
        }
        Decoded::Command | Decoded::BeginTransaction | Decoded::EndTransaction => {
            apply_command(engine, client, request)
        }
    }
}

fn apply_command(engine: &'static Engine, client: &mut Client, request: Request) -> Outcome {
    client.effects.share_words(request.large);
    dispatch::run(engine, client, &mut Reply::for_socket(Protocol::Resp2), request.args);
    client.effects.forget_words();
    let Some(failure) = client.failure.take() else { return Ok(()) };
    client.effects.clear();
    client.transaction = None;
    Err(failure)
}
