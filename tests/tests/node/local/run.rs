//! One `slotwise-operator local`, driven as a user drives it: by its manifest and by signals.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::process::Command;

use redis::cluster::{ClusterClient, ClusterConnection};
use rustix::process::Signal;
use slotwise_tests::{Client, Folder, Port, Process, WAIT_TIMEOUT, own_binary, wait_within};

pub struct LocalRun {
    process: Process,
    /// How much of the output earlier waits have used up.
    read: usize,
    port: Port,
    folder: Folder,
}

/// A line of `CLUSTER NODES`.
#[derive(Debug)]
pub struct Listed {
    pub id: String,
    pub address: SocketAddr,
    pub is_master: bool,
    pub slots: u32,
}

impl Listed {
    pub fn client(&self) -> Client {
        Client::connect(self.address).unwrap()
    }
}

fn manifest(annotations: &str, spec: &str) -> String {
    format!(
        "apiVersion: slotwise.dev/v1alpha1\nkind: RedisCluster\n\
         metadata: {{name: demo, annotations: {{{annotations}}}}}\nspec: {{{spec}}}\n"
    )
}

fn spawn(folder: &Folder, port: u16) -> Process {
    let mut command = Command::new(own_binary("slotwise-operator"));
    command.current_dir(folder.path()).args(["local", "cluster.yaml", "--dir", "my data"]);
    Process::spawn(command.args(["--port", &port.to_string()]), &folder.path().join("output"))
}

impl LocalRun {
    pub fn spawn(spec: &str) -> Self {
        Self::spawn_on(Port::block(12), spec)
    }

    pub fn spawn_on(port: Port, spec: &str) -> Self {
        let folder = Folder::create();
        fs::write(folder.path().join("cluster.yaml"), manifest("", spec)).unwrap();
        Self { process: spawn(&folder, port.number()), read: 0, port, folder }
    }

    pub fn start(spec: &str) -> Self {
        let mut run = Self::spawn(spec);
        run.wait_until_ready();
        run
    }

    /// Another run on the same folder and ports.
    pub fn spawn_twin(&self) -> Process {
        spawn(&self.folder, self.port.number())
    }

    pub fn respawn(&mut self) {
        self.read = self.process.log().len();
        self.process = self.spawn_twin();
    }

    pub fn save(&mut self, spec: &str) {
        self.save_annotated("", spec);
    }

    pub fn save_annotated(&mut self, annotations: &str, spec: &str) {
        self.read = self.process.log().len();
        fs::write(self.folder.path().join("cluster.yaml"), manifest(annotations, spec)).unwrap();
    }

    /// Saves, and returns what was printed until the cluster was ready again.
    pub fn change_to(&mut self, spec: &str) -> String {
        self.save(spec);
        self.wait_for_output("Read cluster.yaml again");
        self.wait_until_ready()
    }

    /// Returns the new output, to the end of the line that has these words.
    #[track_caller]
    pub fn wait_for_output(&mut self, words: &str) -> String {
        let output = wait_within(WAIT_TIMEOUT * 2, words, || {
            let log = self.process.log();
            let new = &log[self.read..];
            let end = new.find(words).and_then(|at| Some(at + new[at..].find('\n')?));
            end.map(|end| new[..end].to_owned()).ok_or("it was not printed".to_owned())
        });
        self.read += output.len();
        output
    }

    #[track_caller]
    pub fn wait_until_ready(&mut self) -> String {
        self.wait_for_output("Stop:     Ctrl-C")
    }

    pub fn press_ctrl_c(&mut self) {
        self.process.signal(Signal::INT);
        assert!(self.process.wait_for_exit().success());
    }

    pub fn process(&mut self) -> &mut Process {
        &mut self.process
    }

    pub fn data(&self) -> PathBuf {
        self.folder.path().join("my data/demo")
    }

    pub fn address(&self) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.port.number()).into()
    }

    pub fn client(&self) -> ClusterConnection {
        let client = ClusterClient::builder([format!("redis://{}", self.address())]);
        client.response_timeout(WAIT_TIMEOUT).build().unwrap().get_connection().unwrap()
    }

    pub fn nodes(&self) -> Vec<Listed> {
        let table: String = Client::connect(self.address()).unwrap().query("CLUSTER NODES");
        let count = |range: &str| match range.split_once('-') {
            Some((first, last)) => last.parse::<u32>().unwrap() - first.parse::<u32>().unwrap() + 1,
            None => 1,
        };
        let listed = |line: &str| {
            let words: Vec<_> = line.split(' ').collect();
            Listed {
                id: words[0].to_owned(),
                address: words[1].split('@').next().unwrap().parse().unwrap(),
                is_master: words[2].contains("master"),
                slots: words[8..]
                    .iter()
                    .filter(|it| !it.starts_with('['))
                    .map(|it| count(it))
                    .sum(),
            }
        };
        let mut nodes: Vec<_> = table.lines().map(listed).collect();
        nodes.sort_by_key(|node| node.address);
        nodes
    }

    /// Each master's number of slots, in ascending order.
    pub fn slot_counts(&self) -> Vec<u32> {
        let mut counts: Vec<_> =
            self.nodes().iter().filter(|it| it.is_master).map(|it| it.slots).collect();
        counts.sort_unstable();
        counts
    }
}
