//! A host at the end of real VXLAN tunnels, where a packet meets two more of our programs.
//!
//! The daemon attaches those by OVS's database. A bridge stands in for OVS here, so this does it.

use aya::maps::{HashMap, MapData};
use aya::programs::{SchedClassifier, TcAttachType};
use aya::{Ebpf, EbpfLoader, include_bytes_aligned};
use lab::namespace::Namespace;

/// As `lab::workload::in_vxlan` has them.
const REMOTES: u8 = 16;
// Keys of the map of facts, as bpf/layout.h has them.
const VXLAN: [u32; 5] = [2, 17, 4789, 0, 0];
const OWN_ADDRESS: [u32; 5] = [4, u32::from_ne_bytes([192, 0, 2, 100]), 0, 0, 0];

fn remote(number: u8) -> [u32; 5] {
    [5, u32::from_ne_bytes([192, 0, 2, number]), 0, 0, 0]
}

/// Makes `in` the uplink. What comes out of the tunnels is bridged to `out`.
pub fn add_tunnel(namespace: &Namespace) {
    namespace.run(
        "ip link add phy up address 02:00:00:00:00:02 type bridge mcast_snooping 0
         ip link set in master phy; ip address add 192.0.2.100/16 dev phy
         ip link add tunnel up master br0 type vxlan dstport 4789 external",
    );
}

/// They stay attached until this is dropped.
pub struct Programs {
    _loaded: Ebpf,
    facts: HashMap<MapData, [u32; 5], u64>,
}

impl Programs {
    pub fn attach(namespace: &Namespace) -> Self {
        let object = include_bytes_aligned!("../../src/capture/kernel/count.o");
        let mut loaded = (EbpfLoader::new().btf(None))
            .map_max_entries("sketch_cpus", aya::util::nr_cpus().unwrap() as u32)
            .load(object)
            .unwrap();
        for (name, link) in [("sketch_delivery", "phy"), ("sketch_tunnel", "tunnel")] {
            let program = loaded.program_mut(name).unwrap();
            let program: &mut SchedClassifier = program.try_into().unwrap();
            program.load().unwrap();
            namespace.inside(|| program.attach(link, TcAttachType::Ingress).unwrap());
        }
        let mut facts = HashMap::try_from(loaded.take_map("sketch_facts").unwrap()).unwrap();
        for fact in (0..REMOTES).map(remote).chain([VXLAN, OWN_ADDRESS]) {
            facts.insert(fact, 0, 0).unwrap();
        }
        Self {
            _loaded: loaded,
            facts,
        }
    }

    pub fn assert_that_they_ran(&self) {
        for number in 0..REMOTES {
            let last_delivery = self.facts.get(&remote(number), 0).unwrap();
            assert!(last_delivery > 0, "no packet was taken for a tunnel's");
        }
    }
}
