//! A RedisCluster as Kubernetes shows it.

use std::collections::BTreeSet;
use std::net::IpAddr;

use serde_json::{Value, json};

use super::{Sandbox, eventually, items, text, try_kubectl};

pub struct RedisCluster<'a> {
    pub sandbox: &'a Sandbox,
    pub name: String,
    /// For a cluster with TLS: the authority that clients trust, in PEM.
    pub authority: Option<String>,
}

#[derive(Clone, Debug)]
pub struct Pod {
    pub name: String,
    pub uid: String,
    pub shard: u32,
    pub role: String,
    pub ip: Option<IpAddr>,
    pub host: String,
    pub image: String,
    pub restarts: u64,
}

impl<'a> RedisCluster<'a> {
    pub fn named(sandbox: &'a Sandbox, name: &str) -> Self {
        Self { sandbox, name: name.to_owned(), authority: None }
    }

    pub fn manifest(name: &str, spec: Value) -> Value {
        json!({"apiVersion": "slotwise.dev/v1alpha1", "kind": "RedisCluster", "metadata": {"name": name}, "spec": spec})
    }

    pub fn object(&self) -> Value {
        self.sandbox.items(&format!("rdc/{}", self.name)).remove(0)
    }

    /// Merges this into the spec; `null` removes a field.
    #[track_caller]
    pub fn change(&self, spec: Value) {
        let line = format!(
            "-n {} patch rdc/{} --type=merge --patch-file=/dev/stdin",
            self.sandbox.namespace, self.name
        );
        if let Err(failure) = try_kubectl(&line, &json!({"spec": spec}).to_string()) {
            panic!("{failure}");
        }
    }

    pub fn scale(&self, masters: u32) {
        self.sandbox.kubectl(&format!("scale rdc/{} --replicas={masters}", self.name));
    }

    /// The condition as judged for the newest spec, or null.
    pub fn condition(&self, name: &str) -> Value {
        let object = self.object();
        let mut conditions = object["status"]["conditions"].as_array().into_iter().flatten();
        let is_current = |c: &&Value| {
            c["type"] == name && c["observedGeneration"] == object["metadata"]["generation"]
        };
        conditions.find(is_current).cloned().unwrap_or_default()
    }

    pub fn check_condition(&self, name: &str, status: &str) -> Result<(), String> {
        let condition = self.condition(name);
        if condition["status"] == status { Ok(()) } else { Err(condition.to_string()) }
    }

    #[track_caller]
    pub fn wait_until_ready(&self) {
        eventually("Ready", || self.check_condition("Ready", "True"));
    }

    /// Waits until `Ready` has this reason, and returns its message.
    #[track_caller]
    pub fn wait_for_reason(&self, reason: &str) -> String {
        eventually(reason, || match self.condition("Ready") {
            ready if ready["reason"] == reason => Ok(text(&ready["message"])),
            ready => Err(ready.to_string()),
        })
    }

    /// Waits until `Ready`'s message has these words.
    #[track_caller]
    pub fn wait_for_message(&self, words: &str) {
        eventually(words, || match self.condition("Ready") {
            ready if text(&ready["message"]).contains(words) => Ok(()),
            ready => Err(ready.to_string()),
        });
    }

    /// Sets the annotation that this message of `Ready` offers.
    #[track_caller]
    pub fn annotate_as_told(&self, message: &str, annotation: &str) {
        let assignment = message.split([' ', ';']).find(|word| word.starts_with(annotation));
        let Some(assignment) = assignment else { panic!("no {annotation} in: {message}") };
        self.sandbox.kubectl(&format!("annotate rdc/{} {assignment}", self.name));
    }

    pub fn selector(&self) -> String {
        format!("-l app.kubernetes.io/name=slotwise,app.kubernetes.io/instance={}", self.name)
    }

    pub fn pods(&self) -> Vec<Pod> {
        let pod = |item: &Value| Pod {
            name: text(&item["metadata"]["name"]),
            uid: text(&item["metadata"]["uid"]),
            shard: text(&item["metadata"]["labels"]["slotwise.dev/shard"])
                .parse()
                .expect("a shard label"),
            role: text(&item["metadata"]["labels"]["slotwise.dev/role"]),
            ip: text(&item["status"]["podIP"]).parse().ok(),
            host: text(&item["spec"]["nodeName"]),
            image: text(&item["spec"]["containers"][0]["image"]),
            restarts: item["status"]["containerStatuses"][0]["restartCount"].as_u64().unwrap_or(0),
        };
        self.sandbox.items(&format!("pods {}", self.selector())).iter().map(pod).collect()
    }

    /// Changes when any pod is replaced or restarted.
    pub fn processes(&self) -> BTreeSet<(String, u64)> {
        self.pods().into_iter().map(|pod| (pod.uid, pod.restarts)).collect()
    }

    #[track_caller]
    pub fn pod_with_role(&self, shard: u32, role: &str) -> Pod {
        eventually(&format!("a {role} in shard {shard}"), || {
            let pods = self.pods();
            let found =
                pods.iter().find(|pod| pod.shard == shard && pod.role == role && pod.ip.is_some());
            found.cloned().ok_or_else(|| format!("{pods:?}"))
        })
    }

    #[track_caller]
    pub fn wait_for_promotion_of(&self, replica: &Pod) {
        let access = self.access();
        eventually("the replica's promotion", || match access.info(replica, "role")? {
            role if role == "master" => Ok(()),
            role => Err(role),
        });
    }

    /// Waits until each of these pods has a successor, and the whole cluster is in order.
    #[track_caller]
    pub fn wait_for_replacement_of(&self, old: &[Pod]) {
        eventually("new pods", || {
            let pods = self.pods();
            let is_replaced =
                |old: &Pod| pods.iter().any(|pod| pod.name == old.name && pod.uid != old.uid);
            old.iter().all(is_replaced).then_some(()).ok_or_else(|| format!("{pods:?}"))
        });
        self.wait_until_healthy();
    }

    /// `Ready`, and the nodes and the objects say the same: for after a fault, which the status may
    /// not show yet.
    #[track_caller]
    pub fn wait_until_healthy(&self) {
        eventually("a healthy cluster", || {
            self.check_condition("Ready", "True")?;
            self.check_topology()
        });
    }

    #[track_caller]
    pub fn assert_a_majority_survives_any_zone(&self) {
        let zone_of = |pod: &Pod| {
            let host = items(&format!("node/{}", pod.host)).remove(0);
            text(&host["metadata"]["labels"]["topology.kubernetes.io/zone"])
        };
        let zones: Vec<_> =
            self.pods().iter().filter(|pod| pod.role == "master").map(zone_of).collect();
        for lost in &zones {
            let left = zones.iter().filter(|zone| *zone != lost).count();
            assert!(left * 2 > zones.len(), "the masters are in {zones:?}");
        }
    }

    /// Exactly the pods, volumes and nodes that the spec asks for, with the slots evenly shared.
    pub fn check_topology(&self) -> Result<(), String> {
        let (object, pods) = (self.object(), self.pods());
        let number = |field: &str| object["spec"][field].as_u64().unwrap_or(0) as usize;
        let masters = number("replicas");
        let size = masters * (number("replicasPerMaster") + 1);
        let volumes = if object["spec"]["storage"]["ephemeral"] == true { 0 } else { size };
        let objects = self.sandbox.items(&format!("pvc,sts,pdb {}", self.selector()));
        let count = |kind: &str| objects.iter().filter(|object| object["kind"] == kind).count();
        let found = (
            pods.len(),
            count("PersistentVolumeClaim"),
            count("StatefulSet"),
            count("PodDisruptionBudget"),
        );
        if found != (size, volumes, masters, masters) {
            return Err(format!("pods, claims, StatefulSets and budgets: {found:?}"));
        }
        let access = self.access();
        for pod in &pods {
            let view: String = access.query(pod, "CLUSTER NODES")?;
            let myself = view.lines().find(|line| line.contains("myself")).unwrap_or_default();
            let is_healthy = |line: &&str| line.contains(" connected") && !line.contains("fail");
            let slots: Vec<u32> =
                view.lines().filter(|line| line.contains("master")).map(slot_count).collect();
            let share = 16_384 / masters as u32;
            let in_order = view.lines().count() == size
                && view.lines().filter(is_healthy).count() == size
                && myself.contains("master") == (pod.role == "master")
                && slots.len() == masters
                && slots.iter().sum::<u32>() == 16_384
                && slots.iter().all(|count| (share..=share + 1).contains(count))
                && !view.contains('[');
            if !in_order {
                return Err(format!("{} ({}) sees\n{view}", pod.name, pod.role));
            }
        }
        Ok(())
    }
}

fn slot_count(line: &str) -> u32 {
    let length = |range: &str| {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        Some(last.parse::<u32>().ok()? - first.parse::<u32>().ok()? + 1)
    };
    line.split(' ').skip(8).filter_map(length).sum()
}
