//! Applies the ACL users to running nodes. A starting node reads them from its Secret.

use std::collections::HashMap;

use futures::future::join_all;
use kube::ResourceExt;
use serde_json::json;
use slotwise_plan::Member;

use super::inventory::Inventory;
use super::{Error, observe};
use crate::nodes::{NodeAccess, NodeClient};
use crate::objects::{Credentials, fingerprint};

/// For each pod, a fingerprint of its container's run and of the users last applied to it.
#[derive(Default)]
pub struct AppliedUsers(HashMap<String, String>);

impl AppliedUsers {
    pub async fn update(
        &mut self,
        nodes: &NodeClient,
        access: &NodeAccess,
        credentials: &Credentials,
        members: &[Member],
        inventory: &Inventory,
    ) -> Vec<Error> {
        self.0.retain(|pod, _| inventory.pods.named(pod).is_some());
        let answering = members.iter().filter(|member| member.node.is_some());
        let outdated = answering.filter_map(|member| {
            let pod = inventory.pods.named(&member.name)?;
            // A restarted container may have read a mounted Secret that was not yet refreshed.
            let restarts = observe::container(pod).map(|status| status.restart_count);
            let stamp = fingerprint(&json!([pod.uid(), restarts, credentials.users()]));
            (self.0.get(&member.name) != Some(&stamp)).then_some((member, stamp))
        });
        let attempts = outdated.map(|(member, stamp)| async move {
            (member, stamp, apply_users(nodes, access, credentials, member).await)
        });
        let mut failures = Vec::new();
        for (member, stamp, outcome) in join_all(attempts).await {
            match outcome {
                Ok(()) => drop(self.0.insert(member.name.clone(), stamp)),
                Err(error) => failures
                    .push(Error::Step(format!("cannot set users on {}: {error}", member.name))),
            }
        }
        failures
    }
}

async fn apply_users(
    nodes: &NodeClient,
    access: &NodeAccess,
    credentials: &Credentials,
    member: &Member,
) -> anyhow::Result<()> {
    for (name, user) in credentials.users() {
        let mut set = redis::cmd("ACL");
        set.arg("SETUSER").arg(name).arg("reset").arg(user.acl());
        nodes.query::<()>(access, member, &set).await?;
    }
    let present: Vec<String> = nodes.query(access, member, redis::cmd("ACL").arg("USERS")).await?;
    for name in present {
        if !credentials.users().contains_key(&name) && !Credentials::is_internal_user(&name) {
            nodes.query::<()>(access, member, redis::cmd("ACL").arg("DELUSER").arg(name)).await?;
        }
    }
    Ok(())
}
