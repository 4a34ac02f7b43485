//! What other threads ask of the bus.

use slotwise_cluster::{ClusterCommand, ClusterError, ClusterReply, Input};
use slotwise_runtime::sync::{blocking, mpsc, oneshot};
use slotwise_runtime::task::off_worker;

pub type Responder = Box<dyn FnOnce(Result<ClusterReply, CommandError>) + Send>;

pub enum BusRequest {
    Command(ClusterCommand, Responder),
    Input(Input),
    /// The data path has finished the tasks of one of the bus's turns.
    DataTasksDone,
    /// Answered at the end of the turn, once the routes are up to date.
    Barrier(oneshot::Sender<()>),
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum CommandError {
    #[error(transparent)]
    Refused(#[from] ClusterError),
    #[error("error saving the cluster node config: {0}")]
    Unsaved(String),
    #[error("the cluster bus has stopped")]
    Stopped,
}

/// The queue needs no bound of its own: each command has a caller that waits for the answer, and
/// the rest comes from the data path, at the pace of the bus's own turns.
#[derive(Clone)]
pub struct BusSender(mpsc::UnboundedSender<BusRequest>);

impl BusSender {
    pub fn new() -> (Self, mpsc::UnboundedReceiver<BusRequest>) {
        let (sender, requests) = mpsc::unbounded_channel();
        (Self(sender), requests)
    }

    pub fn send(&self, request: BusRequest) {
        // The bus runs as long as the process.
        let _ = self.0.send(request);
    }

    /// Answers once the change is on disk and in the routes.
    pub async fn command(&self, command: ClusterCommand) -> Result<ClusterReply, CommandError> {
        let (sender, answer) = oneshot::channel();
        self.send(BusRequest::Command(command, Box::new(|reply| drop(sender.send(reply)))));
        answer.await.unwrap_or(Err(CommandError::Stopped))
    }

    /// The same for a handler, which may keep its slot meanwhile: the bus never waits for one.
    pub fn command_blocking(&self, command: ClusterCommand) -> Result<ClusterReply, CommandError> {
        let (sender, answer) = blocking::channel();
        self.send(BusRequest::Command(command, Box::new(move |reply| drop(sender.send(reply)))));
        off_worker(|| answer.recv()).unwrap_or(Err(CommandError::Stopped))
    }
}
