//! A shard joins, another is drained and forgotten, and a replica comes back on a blank volume, all
//! amid faults. Each step is repeated until it has taken, as the operator would repeat it.

use slotwise_runtime::sim::Host;
use slotwise_types::NodeId;

use crate::cluster::Cluster;
use crate::connection::command;
use crate::settings::PORT;

const FAULTS_IN_EACH_STAGE: usize = 3;

impl Cluster {
    pub fn reshape(&self) {
        let new = self.settings.masters;
        let (master, replica) = (self.add_node(new), self.add_node(new));
        self.stage("the new shard has joined", || self.join(replica, &[master]));
        self.stage("the new shard has slots", || {
            let has_slots = self.master_of(new).is_some_and(|it| !self.slots(it).is_empty());
            has_slots || self.drain(&self.shard(1), &self.shard(new))
        });

        let leaving = self.shard(fastrand::usize(1..=new));
        self.stage("a shard is drained", || self.drain(&leaving, &self.shard(0)));
        let replaced = self.shard(0).into_iter().find(|it| self.monitor.process(*it).is_replica);
        let gone: Vec<_> = leaving.into_iter().chain(replaced).collect();
        let ids: Vec<_> = gone.iter().map(|host| self.id(*host)).collect();
        gone.into_iter().for_each(|host| self.remove_node(host));
        let (shard, blank) = (self.shard(0), self.add_node(0));
        self.stage("the removed nodes are forgotten", || {
            self.forget(&ids) & self.join(blank, &shard)
        });
        self.monitor.add("reshaping", 1);
    }

    /// `step` says whether nothing is left to do.
    fn stage(&self, goal: &str, step: impl Fn() -> bool) {
        tracing::info!("Until {goal}");
        self.torment(FAULTS_IN_EACH_STAGE, || _ = step());
        self.wait_until(goal, || {
            let was_done = step();
            self.is_settled()?;
            if was_done && step() { Ok(()) } else { Err("the step does not take".into()) }
        });
    }

    fn master_among(&self, hosts: &[Host]) -> Option<Host> {
        self.masters().into_iter().find(|master| hosts.contains(master))
    }

    fn master_of(&self, shard: usize) -> Option<Host> {
        self.master_among(&self.shard(shard))
    }

    fn knows(&self, host: Host, id: NodeId) -> bool {
        self.saved(host).is_some_and(|saved| saved.nodes.iter().any(|node| node.id == id))
    }

    fn join(&self, replica: Host, shard: &[Host]) -> bool {
        let Some((member, member_id)) = self.master_of(0).map(|it| (it, self.id(it))) else {
            return false;
        };
        for &host in shard.iter().chain([&replica]) {
            let is_known = self.myself(host).is_some_and(|myself| self.knows(member, myself.id));
            if !is_known || !self.knows(host, member_id) {
                self.order(host, command!["CLUSTER", "MEET", member.ip(), PORT]);
            }
        }
        if self.mates(replica).iter().any(|mate| shard.contains(mate)) {
            return true;
        }
        // A random migration may have given the future replica slots.
        if let Some(master) = self.master_among(shard).filter(|_| self.drain(&[replica], shard)) {
            self.order(replica, command!["CLUSTER", "REPLICATE", self.id(master)]);
        }
        false
    }

    fn drain(&self, from: &[Host], to: &[Host]) -> bool {
        let (Some(source), Some(target)) = (self.master_among(from), self.master_among(to)) else {
            return false;
        };
        let slots = self.slots(source);
        self.migrate(source, target, &slots);
        slots.is_empty()
    }

    fn forget(&self, ids: &[NodeId]) -> bool {
        let pairs = self.nodes().into_iter().flat_map(|host| ids.iter().map(move |id| (host, *id)));
        let left: Vec<_> = pairs.filter(|(host, id)| self.knows(*host, *id)).collect();
        left.iter().for_each(|(host, id)| _ = self.order(*host, command!["CLUSTER", "FORGET", id]));
        left.is_empty()
    }
}
