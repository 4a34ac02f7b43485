//! One log for all hosts, in virtual time.

use std::fmt::Debug;

use slotwise_runtime::sim::{self, Host};
use tracing::field::Field;
use tracing::subscriber::DefaultGuard;
use tracing::{Event, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

struct Log {
    prints: bool,
}

/// Events are enabled even if they are not printed: computing their fields may take a lock, and so
/// be a step of the run.
pub fn install(prints: bool) -> DefaultGuard {
    tracing::subscriber::set_default(tracing_subscriber::registry().with(Log { prints }))
}

impl<S: Subscriber> Layer<S> for Log {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        if self.prints {
            let (time, host) = (sim::now().as_secs_f64(), Host::current().name());
            event.record(&mut |_: &Field, text: &dyn Debug| {
                println!("{time:10.6} {host:7} {text:?}")
            });
        }
    }
}
