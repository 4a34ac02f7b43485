//! Moving a tree's nodes.

use super::{Item, Node, RankTree, descend};
use crate::defrag::{Defrag, WalkResult};

impl<T: Item> RankTree<T> {
    /// `visit` moves what an item points to. It may replace the item's key with an equal one.
    pub fn defragment(
        &mut self,
        defrag: &mut Defrag,
        mut visit: impl FnMut(&mut Defrag, &mut T) -> WalkResult,
    ) -> WalkResult {
        self.root.defragment(defrag, &mut visit)
    }

    /// Puts `item` in place of the equal one at `rank`, unless that would copy a shared node.
    pub fn replace_unshared(&mut self, rank: usize, item: &T) -> bool {
        self.root.replace_unshared(rank, item)
    }
}

impl<T: Item> Node<T> {
    fn defragment(
        &mut self,
        defrag: &mut Defrag,
        visit: &mut impl FnMut(&mut Defrag, &mut T) -> WalkResult,
    ) -> WalkResult {
        match self {
            Self::Leaf(items) => {
                defrag.vec(items);
                defrag.each(items.len(), |defrag, index| visit(defrag, &mut items[index]))
            }
            Self::Branch(children) => {
                defrag.vec(children);
                defrag.each(children.len(), |defrag, index| {
                    let child = &mut children[index];
                    let Some(node) = child.node.defragment(defrag) else { return Ok(()) };
                    let progress = node.defragment(defrag, visit);
                    // The old copy of a key that has moved would keep its block alive.
                    child.first = node.first().clone();
                    progress
                })
            }
        }
    }

    fn replace_unshared(&mut self, mut rank: usize, item: &T) -> bool {
        match self {
            Self::Leaf(items) => {
                items[rank] = item.clone();
                true
            }
            Self::Branch(children) => {
                let index = descend(children, &mut rank);
                let child = &mut children[index];
                let is_replaced =
                    child.node.get_mut().is_some_and(|node| node.replace_unshared(rank, item));
                if is_replaced && rank == 0 {
                    child.first = item.key().clone();
                }
                is_replaced
            }
        }
    }
}
