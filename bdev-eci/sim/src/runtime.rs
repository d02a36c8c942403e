//! The simulated runtime: bdevs by name, and messages that take their time.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::rc::Rc;

use async_trait::async_trait;
use eci_engine::rpc::RpcError;
use eci_engine::runtime::{Claimed, DeviceInfo, Message, Runtime, VolumeBdev};
use serde_json::Value;

use crate::host::SimHost;
use crate::world::World;

const MESSAGE_NS: u64 = 50_000;

/// The part of a process that its runtime and the machine share.
#[derive(Default)]
pub struct Board {
    /// For each reactor, with the time before which each is not delivered.
    pub messages: Vec<VecDeque<(u64, Message<SimHost>)>>,
    pub claims: BTreeSet<String>,
    pub volumes: BTreeMap<String, VolumeBdev>,
    pub config: Vec<Value>,
}

pub struct SimRuntime {
    pub world: Rc<World>,
    pub board: Rc<RefCell<Board>>,
}

#[async_trait(?Send)]
impl Runtime for SimRuntime {
    type Host = SimHost;

    fn cores(&self) -> Vec<u32> {
        (0..self.board.borrow().messages.len() as u32).collect()
    }

    fn send(&self, reactor: usize, message: Message<SimHost>) {
        self.board.borrow_mut().messages[reactor]
            .push_back((self.world.after(MESSAGE_NS), message));
    }

    async fn claim(&self, bdev: &str) -> Result<Claimed<SimHost>, RpcError> {
        let disks = self.world.disks.borrow();
        let disk = disks
            .get(bdev)
            .ok_or_else(|| RpcError::new(RpcError::NO_DEVICE, format!("no bdev {bdev}")))?;
        if !self.board.borrow_mut().claims.insert(bdev.to_owned()) {
            return Err(RpcError::new(RpcError::BUSY, format!("{bdev} is claimed")));
        }
        let info = DeviceInfo {
            name: bdev.to_owned(),
            size_bytes: disk.size_bytes(),
            sector_bytes: disk.sector_bytes,
            alignment: 1,
            readonly: false,
            flushable: disk.flushable || !disk.volatile,
            path: None,
            uuid: None,
        };
        Ok(Claimed {
            claim: bdev.to_owned(),
            info,
        })
    }

    async fn release(&self, claim: String) {
        assert!(
            self.board.borrow_mut().claims.remove(&claim),
            "{claim} was released twice"
        );
    }

    async fn register(&self, bdev: VolumeBdev) -> Result<(), RpcError> {
        if self.world.disks.borrow().contains_key(&bdev.name) {
            return Err(RpcError::new(
                RpcError::EXISTS,
                format!("a bdev named {} exists", bdev.name),
            ));
        }
        self.board
            .borrow_mut()
            .volumes
            .insert(bdev.name.clone(), bdev);
        Ok(())
    }

    async fn resize(&self, name: &str, size_bytes: u64) -> Result<(), RpcError> {
        let mut board = self.board.borrow_mut();
        board
            .volumes
            .get_mut(name)
            .ok_or_else(|| RpcError::new(RpcError::NO_DEVICE, name))?
            .size_bytes = size_bytes;
        Ok(())
    }

    async fn unregister(&self, name: &str) {
        self.board.borrow_mut().volumes.remove(name);
    }

    fn publish_config(&self, calls: Vec<Value>) {
        self.board.borrow_mut().config = calls;
    }
}
