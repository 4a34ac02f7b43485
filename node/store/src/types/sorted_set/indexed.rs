//! A large sorted set: a table by member, and a tree by rank.

use crate::Keyed;
use crate::defrag::{Defrag, WalkResult};
use crate::sharing::{Footprint, Member};
use crate::types::element::Element;
use crate::types::members::{HasMember, Members};
use crate::types::tree::{Item, RankTree};

#[derive(Clone, Debug, Default)]
pub(super) struct Indexed {
    pub by_member: Members<Scored>,
    pub by_rank: RankTree<Scored>,
}

#[derive(Clone, Debug)]
pub(super) struct Scored {
    pub score: f64,
    pub member: Member,
}

impl Keyed for Scored {
    fn key(&self) -> &[u8] {
        &self.member
    }

    fn prefetch(&self) {
        self.member.prefetch();
    }
}

impl Item for Scored {
    type Key = Self;

    fn key(&self) -> &Self {
        self
    }
}

impl HasMember for Scored {
    fn member(&self) -> &Member {
        &self.member
    }

    fn with_member(&self, member: Member) -> Self {
        Self { score: self.score, member }
    }
}

impl Footprint for Scored {
    fn disown(&self) {
        self.member.disown();
    }
}

impl Scored {
    pub fn pair(&self) -> (Element<'_>, f64) {
        (self.member[..].into(), self.score)
    }
}

fn rank_in(tree: &RankTree<Scored>, member: &[u8], score: f64) -> usize {
    tree.partition_point(|other| {
        other.score < score || (other.score == score && *other.member < *member)
    })
}

impl Indexed {
    /// The rank that this member has, or would have, with this score.
    pub fn rank_of(&self, member: &[u8], score: f64) -> usize {
        rank_in(&self.by_rank, member, score)
    }

    pub fn unlink(&mut self, old: &Scored) {
        let rank = self.rank_of(&old.member, old.score);
        self.by_rank.remove_range(rank..rank + 1, drop);
    }

    pub fn insert(&mut self, member: &[u8], score: f64) -> Option<f64> {
        let (member, old_score) = match self.by_member.get_mut(member) {
            Some(entry) if entry.score == score => return Some(score),
            Some(entry) => {
                let old = entry.clone();
                entry.score = score;
                self.unlink(&old);
                (old.member, Some(old.score))
            }
            None => {
                let member = Member::from(member);
                self.by_member.insert(Scored { score, member: member.clone() });
                (member, None)
            }
        };
        self.by_rank.insert(self.rank_of(&member, score), Scored { score, member });
        old_score
    }

    pub fn duplicate(&self) -> Self {
        let mut copy = Self::default();
        for scored in self.by_rank.range(0..self.by_rank.len()).map(Scored::duplicate) {
            copy.by_member.insert(scored.clone());
            copy.by_rank.insert(copy.by_rank.len(), scored);
        }
        copy
    }

    pub fn defragment(&mut self, defrag: &mut Defrag) -> WalkResult {
        let Self { by_member, by_rank } = self;
        defrag.each(2, |defrag, part| match part {
            0 => by_member.defragment(defrag, |moved| {
                by_rank.replace_unshared(rank_in(by_rank, &moved.member, moved.score), moved)
            }),
            _ => by_rank.defragment(defrag, |_, _| Ok(())),
        })
    }

    pub fn memory_usage(&self) -> usize {
        self.by_member.memory_usage() + self.by_rank.memory_usage()
    }
}

impl Footprint for Indexed {
    fn exclusive_bytes(&self) -> usize {
        self.by_member.exclusive_bytes() + self.by_rank.exclusive_bytes()
    }

    fn disown(&self) {
        self.by_member.disown();
        self.by_rank.disown();
    }
}
