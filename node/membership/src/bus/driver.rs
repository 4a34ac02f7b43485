//! The loop around the state machine: gather inputs, persist, publish, act, send.

use std::sync::Arc;
use std::time::Duration;

use slotwise_cluster::{Cluster, Command, Input, Millis, Output, Reply, Role, nodes_conf};
use slotwise_engine::Engine;
use slotwise_runtime::select;
use slotwise_runtime::sync::{Mutex, mpsc, oneshot};
use slotwise_runtime::task::{self, spawn_blocking};
use slotwise_runtime::time::{sleep, timeout};

use super::conf_file::ConfFile;
use super::links::Links;
use super::publisher::Publisher;
use super::{Answer, Clock, CommandError, Request};
use crate::{Handle, settings};

/// Inputs that share one write of `nodes.conf`.
const BATCH: usize = 256;
/// The data's state and the published view are never older than this.
const LONGEST_SLEEP: Millis = 100;
const SAVE_RETRY: Duration = Duration::from_millis(500);

pub struct Driver {
    engine: &'static Engine,
    cluster: &'static Handle,
    machine: Cluster,
    clock: Clock,
    file: Arc<Mutex<ConfFile>>,
    links: Links,
    publisher: Publisher,
    requests: mpsc::UnboundedReceiver<Request>,
    /// Owed at the end of the turn.
    answers: Vec<(Answer, Result<Reply, CommandError>)>,
    signals: Vec<oneshot::Sender<()>>,
}

impl Driver {
    pub fn new(
        (engine, cluster): (&'static Engine, &'static Handle),
        machine: Cluster,
        clock: Clock,
        file: ConfFile,
        links: Links,
        requests: mpsc::UnboundedReceiver<Request>,
    ) -> Self {
        let file = Arc::new(Mutex::new(file));
        let publisher = Publisher::new(engine, cluster);
        let (answers, signals) = (Vec::new(), Vec::new());
        Self { engine, cluster, machine, clock, file, links, publisher, requests, answers, signals }
    }

    pub async fn run(mut self) {
        loop {
            let output = self.machine.take_output();
            let wake_at = output.wake_at;
            self.carry_out(output).await;
            self.take_inputs(wake_at).await;
        }
    }

    async fn take_inputs(&mut self, wake_at: Millis) {
        let nap = wake_at.saturating_sub(self.clock.now()).min(LONGEST_SLEEP);
        let (mut request, mut input) = (None, None);
        select! {
            received = self.requests.recv() => request = received,
            received = self.links.next_input() => input = received,
            () = self.cluster.nudges.notified() => {}
            () = sleep(Duration::from_millis(nap)) => {}
        }
        // After a pause of this process, what has arrived meanwhile counts before any timeout does.
        task::yield_now().await;

        self.report_data();
        for _ in 0..BATCH {
            let Some(request) = request.take().or_else(|| self.requests.try_recv().ok()) else {
                break;
            };
            self.serve(request);
        }
        for _ in 0..BATCH {
            let Some(input) = input.take().or_else(|| self.links.ready_input()) else { break };
            self.machine.handle(input, self.clock.now());
        }
        if self.clock.now() >= wake_at {
            self.machine.handle(Input::Tick, self.clock.now());
        }
    }

    /// In the midst of a change of role it would describe the role before.
    fn report_data(&mut self) {
        if !self.publisher.is_changing_role() {
            let status = slotwise_replication::status(self.cluster.replication);
            self.publisher.note_streaming(status.streaming_from);
            self.machine.handle(Input::Data(status), self.clock.now());
        }
    }

    fn serve(&mut self, request: Request) {
        match request {
            Request::Command(command, answer) => {
                let resets_replica = matches!(command, Command::Reset { .. })
                    && matches!(self.machine.view().role, Role::Replica { .. });
                let reply = self.machine.command(command, self.clock.now());
                if resets_replica && reply.is_ok() {
                    self.publisher.flush_after_lead();
                }
                self.answers.push((answer, reply.map_err(CommandError::from)));
            }
            Request::Input(input) => self.machine.handle(input, self.clock.now()),
            Request::DataPathDone => self.publisher.note_jobs_done(),
            Request::Signal(signal) => self.signals.push(signal),
        }
    }

    async fn carry_out(&mut self, output: Output) {
        let Output { persist, view_changed, effects, network, notices, wake_at: _ } = output;
        if persist {
            self.persist().await;
        }
        let links_changed = self.links.connect(&network);
        let changed = view_changed || !self.answers.is_empty();
        self.publisher.publish(&self.machine, &self.links, changed, links_changed, effects);
        self.links.send(network);
        for notice in notices {
            match notice.warning {
                true => tracing::warn!("{}", notice.text),
                false => tracing::info!("{}", notice.text),
            }
        }
        self.answers.drain(..).for_each(|(answer, reply)| answer(reply));
        self.signals.drain(..).for_each(|signal| signal.send(()).unwrap_or_default());
    }

    /// Returns once the state is on disk. Until then the node says nothing, so its peers replace it,
    /// and it serves no keys, because it would not hear that they have.
    async fn persist(&mut self) {
        let primary = settings::primary_port(&self.engine.config.load());
        let text = nodes_conf::print(&self.machine.durable_state(), primary).into();
        let Err(error) = self.write(&text).await else { return };
        tracing::error!("{error}; this node is out of service until it can be written");
        self.publisher.close();
        let unsaved = CommandError::Unsaved(error);
        self.answers.drain(..).for_each(|(answer, _)| answer(Err(unsaved.clone())));
        self.signals.clear();

        let mut postponed = Vec::new();
        while self.write(&text).await.is_err() {
            let mut retry = std::pin::pin!(sleep(SAVE_RETRY));
            loop {
                select! {
                    () = &mut retry => break,
                    Some(request) = self.requests.recv() => match request {
                        Request::Command(_, answer) => answer(Err(unsaved.clone())),
                        Request::Signal(_) => {}
                        other => postponed.push(other),
                    },
                }
            }
        }
        tracing::info!("The cluster's state is saved again");
        postponed.into_iter().for_each(|request| self.cluster.ask(request));
    }

    /// A disk that stalls silences the node as one that fails does, so it stops serving too.
    async fn write(&mut self, text: &Arc<str>) -> Result<(), String> {
        let (file, text) = (Arc::clone(&self.file), Arc::clone(text));
        let mut writing = spawn_blocking(move || file.lock().replace(text.as_bytes()));
        let patience = self.engine.config.load().cluster_node_timeout;
        let written = match timeout(patience, &mut writing).await {
            Ok(written) => written,
            Err(_) => {
                tracing::error!(
                    "Saving the cluster's state has stalled; this node is out of service until it ends"
                );
                self.publisher.close();
                writing.await
            }
        };
        written.map_err(|error| error.to_string())?.map_err(|error| error.to_string())
    }
}
