//! One server process: Slotwise, Redis or Valkey.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::process::{Command, ExitStatus};

use redis::RedisResult;
use rustix::process::Signal;

use crate::{
    Client, Folder, Port, Process, WAIT_TIMEOUT, own_binary, tool, wait_until, wait_within,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Server {
    Slotwise,
    Redis,
    Valkey,
}

impl Server {
    pub fn program(self) -> PathBuf {
        match self {
            Self::Slotwise => own_binary("slotwise-node"),
            Self::Redis => tool("redis-server"),
            Self::Valkey => tool("valkey-server"),
        }
    }
}

#[derive(Clone, Debug)]
pub struct NodeBuilder {
    server: Server,
    program: Option<PathBuf>,
    options: Vec<(String, String)>,
    files: Vec<(PathBuf, Vec<u8>)>,
    trace: Option<(PathBuf, String)>,
    file_size_limit: Option<u64>,
}

impl NodeBuilder {
    /// Sets `--name value`, replacing an earlier value. Several words become several arguments.
    pub fn option(mut self, name: &str, value: impl ToString) -> Self {
        self.set(name, value.to_string());
        self
    }

    /// Runs another build or release of the same server.
    pub fn program(mut self, path: impl Into<PathBuf>) -> Self {
        self.program = Some(path.into());
        self
    }

    /// Turns cluster mode on.
    pub fn clustered(self) -> Self {
        self.option("cluster-enabled", "yes")
    }

    /// Puts a file in the node's data folder before it first starts.
    pub fn file(mut self, name: &str, content: impl Into<Vec<u8>>) -> Self {
        self.files.push((name.into(), content.into()));
        self
    }

    /// Runs it under `strace`, which logs or fails the calls on one file in the data folder.
    pub fn traced(mut self, file: &str, expression: &str) -> Self {
        self.trace = Some((file.into(), expression.into()));
        self
    }

    /// Starts the node, and waits until it has loaded its data.
    #[track_caller]
    pub fn start(&self) -> Node {
        let mut node = self.spawn();
        node.wait_until_up();
        node
    }

    /// Starts the node without waiting, for one that is expected to refuse to start.
    pub fn spawn(&self) -> Node {
        let (folder, port) = (Folder::create(), Port::free());
        let data = folder.path().join("data");
        fs::create_dir(&data).expect("the folder is writable");
        for (name, content) in &self.files {
            let path = data.join(name);
            fs::create_dir_all(path.parent().unwrap_or(&data)).expect("the folder is writable");
            fs::write(path, content).expect("the folder is writable");
        }
        Node { process: self.launch(&folder, &port), settings: self.clone(), port, folder }
    }

    fn set(&mut self, name: &str, value: String) {
        self.options.retain(|(earlier, _)| earlier != name);
        self.options.push((name.to_owned(), value));
    }

    fn get(&self, name: &str) -> Option<&str> {
        self.options.iter().find(|(known, _)| known == name).map(|(_, value)| value.as_str())
    }

    fn launch(&self, folder: &Folder, port: &Port) -> Process {
        let data = folder.path().join("data");
        let program = self.program.clone().unwrap_or_else(|| self.server.program());
        let mut command = Command::new(&program);
        if let Some((file, expression)) = &self.trace {
            command = Command::new(tool("strace"));
            // With `--daemonize`, the node is still the child that signals reach.
            command.args(["--daemonize", "--follow-forks", "-e", expression, "--trace-path"]);
            command.arg(data.join(file)).arg(program);
        }
        if let Some(bytes) = self.file_size_limit {
            let unlimited = std::mem::replace(&mut command, Command::new(tool("prlimit")));
            command.arg(format!("--fsize={bytes}:"));
            command.arg(unlimited.get_program()).args(unlimited.get_args());
        }
        command.arg("--dir").arg(data);
        if self.get("port").is_none() {
            command.args(["--port", &port.to_string()]);
        }
        for (name, value) in &self.options {
            command.arg(format!("--{name}"));
            if value.is_empty() {
                command.arg("");
            }
            command.args(value.split_whitespace());
        }
        Process::spawn(&mut command, &folder.path().join("log"))
    }
}

#[derive(Debug)]
pub struct Node {
    // Fields drop in this order: the process ends before its port and folder are given up.
    process: Process,
    settings: NodeBuilder,
    port: Port,
    folder: Folder,
}

impl Node {
    /// A standalone server on loopback, with no save points and no delay before a full sync.
    pub fn builder(server: Server) -> NodeBuilder {
        let builder = NodeBuilder {
            server,
            program: None,
            options: Vec::new(),
            files: Vec::new(),
            trace: None,
            file_size_limit: None,
        }
        .option("bind", Ipv4Addr::LOCALHOST)
        .option("save", "");
        match server {
            Server::Slotwise => builder.option("threads", 2),
            Server::Redis | Server::Valkey => builder.option("repl-diskless-sync-delay", 0),
        }
    }

    pub fn slotwise() -> NodeBuilder {
        Self::builder(Server::Slotwise)
    }

    pub fn redis() -> NodeBuilder {
        Self::builder(Server::Redis)
    }

    pub fn valkey() -> NodeBuilder {
        Self::builder(Server::Valkey)
    }

    pub fn server(&self) -> Server {
        self.settings.server
    }

    pub fn port(&self) -> u16 {
        self.port.number()
    }

    pub fn bus_port(&self) -> u16 {
        self.port.bus()
    }

    /// The first address in `bind`, if that is a plain IP address, with the node's port.
    pub fn address(&self) -> SocketAddr {
        let first = self.settings.get("bind").and_then(|list| list.split(' ').next()?.parse().ok());
        SocketAddr::new(first.unwrap_or(Ipv4Addr::LOCALHOST.into()), self.port())
    }

    /// The node's `dir`.
    pub fn dir(&self) -> PathBuf {
        self.folder.path().join("data")
    }

    pub fn pid(&self) -> u32 {
        self.process.pid()
    }

    /// A number from `/proc/PID/status`, such as `Threads`.
    #[track_caller]
    pub fn process_status(&self, field: &str) -> usize {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid())).unwrap_or_default();
        let value = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        let number = value.and_then(|value| value.split_whitespace().next()?.parse().ok());
        number.unwrap_or_else(|| panic!("the process has no {field}; has it ended?"))
    }

    /// In bytes, as the kernel counts it.
    pub fn resident(&self) -> usize {
        self.process_status("VmRSS") << 10
    }

    /// The most that was resident since the start, or since [`Self::reset_peak_resident`].
    pub fn peak_resident(&self) -> usize {
        self.process_status("VmHWM") << 10
    }

    pub fn reset_peak_resident(&self) {
        fs::write(format!("/proc/{}/clear_refs", self.pid()), "5").expect("the process runs");
    }

    /// Everything that the node has printed, across restarts.
    pub fn log(&self) -> String {
        self.process.log()
    }

    /// A new connection, authenticated if the node was started with `requirepass`.
    pub fn try_client(&self) -> RedisResult<Client> {
        let mut client = Client::connect(self.address())?;
        if let Some(password) = self.settings.get("requirepass") {
            client.try_call(&format!("AUTH {password}"))?;
        }
        Ok(client)
    }

    #[track_caller]
    pub fn client(&self) -> Client {
        self.try_client().expect("the node accepts a connection")
    }

    /// One command on a new connection; see [`Client::call`].
    #[track_caller]
    pub fn call(&self, line: &str) -> String {
        self.client().call(line)
    }

    #[track_caller]
    pub fn ok(&self, line: &str) {
        self.client().ok(line);
    }

    /// A field of `INFO everything`; empty if there is none.
    #[track_caller]
    pub fn info(&self, field: &str) -> String {
        self.client().fields("INFO everything").remove(field).unwrap_or_default()
    }

    /// The node's cluster ID.
    #[track_caller]
    pub fn id(&self) -> String {
        self.client().query("CLUSTER MYID")
    }

    #[track_caller]
    pub fn is_master(&self) -> bool {
        self.info("role") == "master"
    }

    /// Waits until this replica's link is up and it has all that `master` had written.
    #[track_caller]
    pub fn wait_until_caught_up_with(&self, master: &Node) {
        let offset = |text: &str| text.parse::<u64>().unwrap_or(0);
        let written = offset(&master.info("master_repl_offset"));
        wait_within(WAIT_TIMEOUT, "the replica to catch up", || {
            let mut fields = self.client().fields("INFO replication");
            let mut field = |name: &str| fields.remove(name).unwrap_or_default();
            let (link, applied) = (field("master_link_status"), field("slave_repl_offset"));
            let follows = field("master_replid") == master.info("master_replid");
            (link == "up" && follows && offset(&applied) >= written).then_some(()).ok_or_else(
                || format!("link {link:?}, same history: {follows}, offset {applied} of {written}"),
            )
        });
    }

    #[track_caller]
    pub fn wait_for_log(&self, words: &str) {
        wait_until(&format!("{words:?} in the log"), || self.log().contains(words));
    }

    /// Waits until the node answers `PING` with anything but `LOADING`.
    #[track_caller]
    pub fn wait_until_up(&mut self) {
        wait_within(WAIT_TIMEOUT, "the node to start", || {
            if let Some(status) = self.process.exit_status() {
                panic!("the node ended while starting: {status}");
            }
            match self.try_client().and_then(|mut client| client.try_call("PING")) {
                Ok(reply) if reply.starts_with("-LOADING") => Err(reply),
                Ok(_) => Ok(()),
                Err(error) => Err(error.to_string()),
            }
        });
    }

    pub fn is_running(&mut self) -> bool {
        self.process.exit_status().is_none()
    }

    /// `kill -9`, and waits for the process to be gone.
    pub fn kill(&mut self) {
        self.process.kill();
    }

    pub fn freeze(&mut self) {
        self.process.freeze();
    }

    pub fn thaw(&mut self) {
        self.process.signal(Signal::CONT);
    }

    /// Sends SIGTERM and returns at once.
    pub fn begin_terminating(&mut self) {
        self.process.signal(Signal::TERM);
    }

    #[track_caller]
    pub fn wait_for_exit(&mut self) -> ExitStatus {
        self.process.wait_for_exit()
    }

    /// Sends SIGTERM and waits for the exit.
    #[track_caller]
    pub fn terminate(&mut self) -> ExitStatus {
        self.begin_terminating();
        self.wait_for_exit()
    }

    /// Changes an option for the next start.
    pub fn set_option(&mut self, name: &str, value: impl ToString) {
        self.settings.set(name, value.to_string());
    }

    /// As on a full disk, no file grows beyond `bytes`, now or after a restart. That goes for the
    /// node's log too.
    #[cfg(target_os = "linux")]
    pub fn limit_file_size(&mut self, bytes: Option<u64>) {
        use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};
        self.settings.file_size_limit = bytes;
        let pid = Pid::from_raw(self.pid().cast_signed());
        let limit = Rlimit { current: bytes, ..getrlimit(Resource::Fsize) };
        prlimit(pid, Resource::Fsize, limit).expect("the node is running");
    }

    /// Runs another program over the same files at the next start.
    pub fn set_server(&mut self, server: Server) {
        (self.settings.server, self.settings.program) = (server, None);
        self.settings.options.retain(|(name, _)| server == Server::Slotwise || name != "threads");
    }

    /// Runs another build of the same server over the same files at the next start.
    pub fn set_program(&mut self, path: impl Into<PathBuf>) {
        self.settings.program = Some(path.into());
    }

    /// Kills the node and gives it a new port for its next start.
    pub fn change_port(&mut self) {
        self.kill();
        self.port = Port::free();
    }

    /// Kills the node and deletes its data, keeping `nodes.conf` and so its identity.
    pub fn lose_data(&mut self) {
        self.kill();
        let entries = fs::read_dir(self.dir()).expect("the data folder exists").flatten();
        for path in entries.map(|entry| entry.path()).filter(|path| !path.ends_with("nodes.conf")) {
            let removed =
                if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) };
            removed.expect("the data can be deleted");
        }
    }

    /// Starts the node again, killing it first if it still runs, and does not wait for it.
    pub fn respawn(&mut self) {
        self.kill();
        self.process = self.settings.launch(&self.folder, &self.port);
    }

    /// Starts the node again, killing it first if it still runs, and waits until it is up.
    #[track_caller]
    pub fn restart(&mut self) {
        self.respawn();
        self.wait_until_up();
    }
}
