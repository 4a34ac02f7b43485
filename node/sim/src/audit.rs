//! Reads all the data of a cluster that has recovered, and compares its copies.

use slotwise_runtime::sim::Host;
use slotwise_types::Slot;

use crate::cluster::Cluster;
use crate::connection::{Reply, command};
use crate::history::Data;

const LISTS: [&str; 4] = ["log", "left", "queue", "done"];

impl Cluster {
    /// Each replica must equal its master, and no master may keep keys of another's slots.
    pub fn audit(&self) -> Data {
        let copies = self.wait_until("every node can be read", || {
            self.is_settled()?;
            self.have_replicas_caught_up()?;
            self.nodes()
                .into_iter()
                .map(|host| Ok((host, self.dump(host)?)))
                .collect::<Result<Vec<_>, _>>()
        });
        let mut all = Data::new();
        for (host, data) in &copies {
            let myself = self.myself(*host).expect("the node runs");
            let Some(master) = myself.master else {
                let stray =
                    data.keys().find(|key| !myself.slots.contains(Slot::of_key(key.as_bytes())));
                assert!(stray.is_none(), "{} keeps {stray:?} of another's slot", host.name());
                all.extend(data.clone());
                continue;
            };
            let (_, original) = copies
                .iter()
                .find(|(it, _)| self.id(*it) == master)
                .expect("its master is a member");
            if let Some(key) =
                data.keys().chain(original.keys()).find(|it| data.get(*it) != original.get(*it))
            {
                let (own, masters) = (data.get(key), original.get(key));
                panic!(
                    "replica {} has {key} as {own:?}, and its master as {masters:?}",
                    host.name()
                );
            }
        }
        all
    }

    fn dump(&self, host: Host) -> Result<Data, String> {
        let ask = |commands: &[_]| {
            let replies = self.call_all(host, commands).ok_or("a node does not answer")?;
            match replies.iter().find_map(Reply::error) {
                Some(error) => Err(format!("{}: {error}", host.name())),
                None => Ok(replies),
            }
        };
        let listing = ask(&[command!["KEYS", "*"], command!["DBSIZE"]])?;
        let keys: Vec<_> = listing[0].items().iter().map(Reply::text).collect();
        if keys.len() as i64 != listing[1].integer()
            || keys.iter().any(|key| key.ends_with("brief"))
        {
            return Err(format!("{} keeps a key that should have expired", host.name()));
        }
        let reads =
            keys.iter().flat_map(|key| match LISTS.iter().any(|name| key.ends_with(name)) {
                true => [command!["LRANGE", key, 0, -1], command!["PEXPIRETIME", key]],
                false => [command!["GET", key], command!["PEXPIRETIME", key]],
            });
        let replies = ask(&reads.collect::<Vec<_>>())?;
        let values = replies.chunks(2).map(|pair| (pair[0].clone(), pair[1].integer()));
        Ok(keys.into_iter().map(str::to_owned).zip(values).collect())
    }
}
