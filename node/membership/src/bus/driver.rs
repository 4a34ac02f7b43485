//! The loop around the state machine: gather inputs, save, update the routes, act, send.

use std::sync::Arc;
use std::time::Duration;

use slotwise_cluster::{
    Cluster, ClusterCommand, ClusterReply, DurableState, Epoch, Input, Millis, Output, Role,
    nodes_conf,
};
use slotwise_runtime::select;
use slotwise_runtime::sync::{Mutex, mpsc, oneshot};
use slotwise_runtime::task::{self, spawn_blocking};
use slotwise_runtime::time::{sleep, timeout};

use super::clock::BusClock;
use super::conf_file::ConfFile;
use super::links::Links;
use super::route_updater::RouteUpdater;
use crate::requests::{BusRequest, CommandError, Responder};
use crate::{Membership, settings};

/// Inputs that share one write of `nodes.conf`.
const BATCH: usize = 256;
/// The data's state and the published view are never older than this.
const MAX_SLEEP: Millis = 100;
const SAVE_RETRY: Duration = Duration::from_millis(500);

/// An output whose state is on disk, so that it may be shown to peers and clients.
struct SavedOutput(Output);

/// What `nodes.conf` must never lag in: a node that forgot either could vote twice in one epoch.
#[derive(Debug, PartialEq, Eq)]
struct SavedEpochs {
    current: Epoch,
    last_vote: Epoch,
}

impl SavedEpochs {
    fn of(state: &DurableState) -> Self {
        Self { current: state.current_epoch, last_vote: state.last_vote_epoch }
    }
}

pub struct Driver {
    membership: &'static Membership,
    cluster: Cluster,
    clock: BusClock,
    file: Arc<Mutex<ConfFile>>,
    saved_epochs: SavedEpochs,
    links: Links,
    updater: RouteUpdater,
    requests: mpsc::UnboundedReceiver<BusRequest>,
    /// Owed at the end of the turn.
    replies: Vec<(Responder, Result<ClusterReply, CommandError>)>,
    barriers: Vec<oneshot::Sender<()>>,
}

impl Driver {
    pub fn new(
        membership: &'static Membership,
        cluster: Cluster,
        clock: BusClock,
        file: ConfFile,
        links: Links,
        updater: RouteUpdater,
        requests: mpsc::UnboundedReceiver<BusRequest>,
    ) -> Self {
        let file = Arc::new(Mutex::new(file));
        let saved_epochs = SavedEpochs::of(&cluster.durable_state());
        let (replies, barriers) = (Vec::new(), Vec::new());
        Self {
            saved_epochs,
            membership,
            cluster,
            clock,
            file,
            links,
            updater,
            requests,
            replies,
            barriers,
        }
    }

    pub async fn run(mut self) {
        loop {
            let output = self.take_saved_output().await;
            let wake_at = output.0.wake_at;
            self.carry_out(output);
            self.take_inputs(wake_at).await;
        }
    }

    async fn take_inputs(&mut self, wake_at: Millis) {
        let idle_time = wake_at.saturating_sub(self.clock.now()).min(MAX_SLEEP);
        let (mut request, mut input) = (None, None);
        select! {
            received = self.requests.recv() => request = received,
            received = self.links.next_input() => input = received,
            () = self.membership.data_changed.notified() => {}
            () = sleep(Duration::from_millis(idle_time)) => {}
        }
        // If this process was paused, the links must first deliver what arrived meanwhile, or
        // healthy peers would time out.
        task::yield_now().await;

        self.report_data_status();
        for _ in 0..BATCH {
            let Some(request) = request.take().or_else(|| self.requests.try_recv().ok()) else {
                break;
            };
            self.serve(request);
        }
        for _ in 0..BATCH {
            let Some(input) = input.take().or_else(|| self.links.ready_input()) else { break };
            self.cluster.handle(input, self.clock.now());
        }
        if self.clock.now() >= wake_at {
            self.cluster.handle(Input::Tick, self.clock.now());
        }
    }

    /// Skipped during a change of role, when the status would still describe the old role.
    fn report_data_status(&mut self) {
        if !self.updater.is_changing_role() {
            let status = self.membership.replication.status();
            self.updater.note_streaming(status.streaming_from);
            self.cluster.handle(Input::Data(status), self.clock.now());
        }
    }

    fn serve(&mut self, request: BusRequest) {
        match request {
            BusRequest::Command(command, respond) => {
                let resets_replica = matches!(command, ClusterCommand::Reset { .. })
                    && matches!(self.cluster.view().role, Role::Replica { .. });
                let reply = self.cluster.command(command, self.clock.now());
                if resets_replica && reply.is_ok() {
                    self.updater.flush_after_lead();
                }
                self.replies.push((respond, reply.map_err(CommandError::from)));
            }
            BusRequest::Input(input) => self.cluster.handle(input, self.clock.now()),
            BusRequest::DataTasksDone => self.updater.note_tasks_done(),
            BusRequest::Barrier(barrier) => self.barriers.push(barrier),
        }
    }

    async fn take_saved_output(&mut self) -> SavedOutput {
        let output = self.cluster.take_output();
        if output.persist {
            let state = self.cluster.durable_state();
            self.persist(&state).await;
            self.saved_epochs = SavedEpochs::of(&state);
        }
        SavedOutput(output)
    }

    fn carry_out(&mut self, SavedOutput(output): SavedOutput) {
        let Output { view_changed, effects, network, notices, persist: _, wake_at: _ } = output;
        debug_assert!(
            network.is_empty()
                || self.saved_epochs == SavedEpochs::of(&self.cluster.durable_state()),
            "an epoch is about to be sent before it is in nodes.conf"
        );
        let links_changed = self.links.connect(&network);
        let changed = view_changed || !self.replies.is_empty();
        self.updater.update(&self.cluster, &self.links, changed, links_changed, effects);
        self.links.send(network);
        for notice in notices {
            match notice.warning {
                true => tracing::warn!("{}", notice.text),
                false => tracing::info!("{}", notice.text),
            }
        }
        self.replies.drain(..).for_each(|(respond, reply)| respond(reply));
        self.barriers.drain(..).for_each(|barrier| barrier.send(()).unwrap_or_default());
    }

    /// Returns once the state is on disk. Until then the node says nothing, so its peers replace it,
    /// and it serves no keys, because it would not hear that they have.
    async fn persist(&mut self, state: &DurableState) {
        let primary = settings::primary_port(&self.membership.engine.config.load());
        let text = nodes_conf::print(state, primary).into();
        let Err(error) = self.write(&text).await else { return };
        tracing::error!("{error}; this node is out of service until it can be written");
        self.updater.close();
        let unsaved = CommandError::Unsaved(error);
        self.replies.drain(..).for_each(|(respond, _)| respond(Err(unsaved.clone())));
        self.barriers.clear();

        let mut postponed = Vec::new();
        while self.write(&text).await.is_err() {
            let mut retry = std::pin::pin!(sleep(SAVE_RETRY));
            loop {
                select! {
                    () = &mut retry => break,
                    Some(request) = self.requests.recv() => match request {
                        BusRequest::Command(_, respond) => respond(Err(unsaved.clone())),
                        BusRequest::Barrier(_) => {}
                        other => postponed.push(other),
                    },
                }
            }
        }
        tracing::info!("The cluster's state is saved again");
        postponed.into_iter().for_each(|request| self.membership.bus.send(request));
    }

    /// The node sends nothing while a write stalls, and its peers may replace it. So it stops serving
    /// keys then, as it does when a write fails.
    async fn write(&mut self, text: &Arc<str>) -> Result<(), String> {
        let (file, text) = (Arc::clone(&self.file), Arc::clone(text));
        let mut writing = spawn_blocking(move || file.lock().replace(text.as_bytes()));
        let stall_timeout = self.membership.engine.config.load().cluster_node_timeout;
        let written = match timeout(stall_timeout, &mut writing).await {
            Ok(written) => written,
            Err(_) => {
                tracing::error!(
                    "Saving the cluster's state has stalled; this node is out of service until it ends"
                );
                self.updater.close();
                writing.await
            }
        };
        written.map_err(|error| error.to_string())?.map_err(|error| error.to_string())
    }
}
