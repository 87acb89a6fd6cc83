"""A cluster of real nodes, and the changes that an operator or a fault makes to it."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from .client import Command, Error
from .keys import SLOTS, key_in_slot, slot_of
from .node import Node
from .ports import HOST
from .waiting import wait_for


def _shape(node: Node) -> list[tuple[bytes, ...]]:
    """The part of a node's view that all nodes come to share: who is where, follows whom and owns what."""
    shape = []
    for name, address, flags, primary, _, _, _, _, *slots in node.view():
        owned = [word for word in slots if not word.startswith(b"[")]
        met = b"handshake" if b"handshake" in flags else b"met"
        shape.append((name, address.split(b"@")[0].rpartition(b":")[2], met, primary, *owned))
    return sorted(shape)


class Cluster:
    """`owner[slot]` and `replica[primary]` follow every change that is made through this class."""

    def __init__(self, new_node: Callable[..., Node]) -> None:
        self._new_node = new_node
        self.primaries: list[Node] = []
        self.replica: dict[Node, Node] = {}
        self.owner: list[Node] = []
        self._just_moved: dict[Node, set[int]] = {}  # Slots of which a node may still get older news.

    def form(self, primaries: list[Node], replicas: list[Node]) -> None:
        """Starts the nodes as if they had met before. What is left is the 2 s that any primary waits."""
        self.primaries, self.replica = primaries, dict(zip(primaries, replicas))
        self.owner = [primaries[slot * len(primaries) // SLOTS] for slot in range(SLOTS)]
        roles = {}
        for epoch, node in enumerate(primaries, 1):
            first = self.owner.index(node)
            roles[node] = f"master - 0 0 {epoch} connected {first}-{first + self.owner.count(node) - 1}"
            if node in self.replica:
                roles[self.replica[node]] = f"slave {node.id.decode()} 0 0 {epoch} connected"
        for node in self.nodes:
            self._introduce(node, roles)
            node.spawn()
        for node in self.nodes:
            node.await_ready()
        self.settle()

    def _introduce(self, node: Node, roles: dict[Node, str]) -> None:
        with open(node.folder / "nodes.conf", "w") as file:
            for other, role in roles.items():
                myself = "myself," if other is node else ""
                # Valkey 8.0 crashes on SPUBLISH if this file named no shard; Redis 7.0 knows no such field.
                primary = role.split()[1] if role.startswith("slave") else other.id.decode()
                shard = f",,shard-id={primary}" if node.version >= (7, 2) else ""
                address = f"{other.address}@{other.bus_port}{shard}"
                print(f"{other.id.decode()} {address} {myself}{role}", file=file)
            print(f"vars currentEpoch {len(self.primaries)} lastVoteEpoch 0", file=file)

    def discover(self, nodes: list[Node]) -> None:
        """Learns the roles and slots of nodes that are already running."""
        by_id = {node.id: node for node in nodes}
        owners: dict[int, Node] = {}
        for node in nodes:
            _, _, _, primary, _, _, _, _, *slots = next(row for row in node.view() if row[0] == node.id)
            if primary == b"-":
                self.primaries.append(node)
            elif primary in by_id:
                self.replica[by_id[primary]] = node
            for span in (word.split(b"-") for word in slots if not word.startswith(b"[")):
                owners |= dict.fromkeys(range(int(span[0]), int(span[-1]) + 1), node)
        assert len(owners) == SLOTS, f"{SLOTS - len(owners)} slots have no running owner"
        self.owner = [owners[slot] for slot in range(SLOTS)]

    @property
    def nodes(self) -> list[Node]:
        return self.primaries + list(self.replica.values())

    @property
    def home(self) -> Node:
        """Where a proxy that reaches every node has messages meet their subscribers."""
        return min(set(self.owner), key=lambda node: node.id)

    def slots(self, node: Node) -> list[int]:
        return [slot for slot in range(SLOTS) if self.owner[slot] is node]

    def node_of(self, key: bytes | str) -> Node:
        return self.owner[slot_of(key)]

    def key_on(self, node: Node) -> bytes:
        """A key of `node`, which stays there whatever is appended."""
        return key_in_slot(self.owner.index(node))

    def other_than(self, node: Node) -> Node:
        return next(other for other in self.primaries if other is not node)

    def settle(self) -> None:
        """Waits until all nodes serve and agree, and all replicas are in sync."""
        wait_for(lambda: all(node.is_serving() for node in self.nodes), "every node to serve")
        wait_for(lambda: all(node.is_in_sync() for node in self.replica.values()), "the replicas")
        self.await_agreement()

    def await_agreement(self) -> None:
        def agreed() -> bool:
            first, *others = map(_shape, self.nodes)
            return len(first) >= len(self.nodes) and all(shape == first for shape in others)

        wait_for(agreed, "the nodes to agree")

    # Data

    def everywhere(self, *command: Any) -> list[Any]:
        """Runs a command such as ACL SETUSER on every node, replicas too."""
        return [node.admin.ok(*command) for node in self.nodes]

    def calls(self, command: str) -> int:
        return sum(node.calls(command) for node in self.nodes)

    def run(self, commands: Iterable[Command]) -> None:
        """Sends each command straight to the owner of its first argument, and waits for the replicas."""
        batches: dict[Node, list[Command]] = {}
        for command in commands:
            batches.setdefault(self.node_of(command[1]), []).append(command)
        for node, batch in batches.items():
            errors = [reply for reply in node.admin.pipeline(batch) if isinstance(reply, Error)]
            assert not errors, f"{node} answered {errors[0]}"
            if node in self.replica:
                self.await_replica(node)

    def load(self, keys: Iterable[bytes]) -> set[bytes]:
        loaded = set(keys)
        self.run(("SET", key, b"v") for key in loaded)
        return loaded

    def await_replica(self, primary: Node) -> None:
        """Waits until the replica has all that any client has written so far."""

        def offset(node: Node) -> int:
            return int(node.admin.info("replication")["master_repl_offset"])

        written, replica = offset(primary), self.replica[primary]
        wait_for(lambda: replica.is_in_sync() and offset(replica) >= written, "the replica to catch up")

    def flush(self) -> None:
        for node in self.primaries:
            node.flush()

    # Resharding

    def open_move(self, slot: int, target: Node) -> None:
        source = self.owner[slot]
        if target.is_valkey and slot in self._just_moved.get(target, ()):
            self._await_gossip(source, target)
        target.admin.ok("CLUSTER", "SETSLOT", slot, "IMPORTING", source.id)
        source.admin.ok("CLUSTER", "SETSLOT", slot, "MIGRATING", target.id)

    def _await_gossip(self, source: Node, target: Node) -> None:
        """Waits until `target` has read all that `source` has sent it over the cluster bus.

        A packet from before `source` had a slot can be 40 ms late. A Valkey node that is importing the slot
        by then takes it for itself, without its keys. A published message travels behind such packets.
        """

        def received() -> list[bytes]:
            return [line for line in target.admin.ok("CLUSTER", "INFO").split() if b"_publish_rec" in line]

        before = received()

        def arrives() -> bool:
            source.admin.ok("PUBLISH", "gossip", "")  # Each time, as the bus may have been down.
            return received() != before

        wait_for(arrives, "the gossip to arrive")
        self._just_moved[target] -= set(self.slots(source))

    def move_keys(self, slot: int, target: Node, count: int, database: int = 0) -> int:
        """Moves up to `count` keys of an open slot, and tells how many."""
        source = self.owner[slot].admin
        if database:
            source = self.owner[slot].client()
            source.ok("SELECT", database)
        keys = source.ok("CLUSTER", "GETKEYSINSLOT", slot, count)
        if keys:
            sign_in = ("AUTH", target.password) if target.password else ()
            source.ok("MIGRATE", HOST, target.port, "", database, 20_000, *sign_in, "KEYS", *keys)
        return len(keys)

    def close_move(self, slot: int, target: Node) -> None:
        while self.move_keys(slot, target, 1000):
            pass
        source = self.owner[slot]
        target.admin.ok("CLUSTER", "SETSLOT", slot, "NODE", target.id)
        for node in [source] + [other for other in self.primaries if other not in (source, target)]:
            node.admin("CLUSTER", "SETSLOT", slot, "NODE", target.id)
            self._just_moved.setdefault(node, set()).add(slot)
        self.owner[slot] = target
        self.await_epochs()

    def move(self, slot: int, target: Node) -> None:
        if self.owner[slot] is not target:
            self.open_move(slot, target)
            self.close_move(slot, target)

    def move_all(self, slots: Iterable[int], target: Node) -> None:
        for slot in slots:
            self.move(slot, target)

    def move_atomically(self, first: int, last: int, target: Node) -> None:
        """Moves a range of one node's slots as Valkey 9 and Redis 8.4 can: no marks, and no MIGRATE."""
        source = self.owner[first]
        if source.is_valkey:
            source.admin.ok("CLUSTER", "MIGRATESLOTS", "SLOTSRANGE", first, last, "NODE", target.id)
        else:

            def begin() -> bool:  # The target may still be trimming these slots.
                return not isinstance(target.admin("CLUSTER", "MIGRATION", "IMPORT", first, last), Error)

            wait_for(begin, "the import to begin")
        self._await_move(range(first, last + 1), target)

    def move_without_trace(self, slots: Sequence[int], target: Node) -> None:
        """Moves one node's slots as a hosted service may: only the owner and its epoch change.

        Every key becomes a string.
        """
        source = self.owner[slots[0]]
        commands: list[Command] = []
        for slot in slots:
            commands.append(("CLUSTER", "SETSLOT", slot, "IMPORTING", source.id))
            for key in source.admin.ok("CLUSTER", "GETKEYSINSLOT", slot, 1 << 20):
                commands += [("ASKING",), ("SET", key, "v")]
        target.admin.pipeline(commands + [("CLUSTER", "SETSLOT", slot, "NODE", target.id) for slot in slots])
        self._await_move(slots, target)

    def _await_move(self, slots: Sequence[int], target: Node) -> None:
        def is_known(node: Node) -> bool:
            ranges = [row[:2] for row in node.admin.ok("CLUSTER", "SLOTS") if row[2][2] == target.id]
            return all(any(first <= slot <= last for first, last in ranges) for slot in slots)

        wait_for(lambda: all(map(is_known, self.primaries)), "the slots to change owner")
        for slot in slots:
            self.owner[slot] = target
        self.await_epochs()

    def await_epochs(self) -> None:
        """Waits until the primaries agree on distinct epochs, so that no stale claim undoes a move."""
        names = {node.id for node in self.primaries}

        def agreed() -> bool:
            first, *others = [{r[0]: r[6] for r in node.view() if r[0] in names} for node in self.primaries]
            return all(view == first for view in others) and len(set(first.values())) == len(names)

        wait_for(agreed, "the epochs to spread")

    # Membership

    def fail_over(self, primary: Node, crash: bool = False) -> Node:
        """Returns the new primary. One that crashed is out of the cluster until it is made to `rejoin`."""
        if crash:
            primary.kill()
            return self.await_takeover(primary)
        self._ask_for_failover(self.replica[primary])
        successor = self.await_takeover(primary)
        self.rejoin(primary, successor)
        return successor

    def await_takeover(self, primary: Node) -> Node:
        """Waits until the replica of a dead or frozen primary has its place, and returns it."""
        replica = self.replica.pop(primary)
        wait_for(replica.is_primary, "the election", 60)
        self.primaries[self.primaries.index(primary)] = replica
        self.owner = [replica if node is primary else node for node in self.owner]
        self.settle()
        return replica

    @staticmethod
    def _ask_for_failover(replica: Node) -> None:
        """A replica gives up after 5 s, as when the voters have voted in its shard a moment ago."""
        reason = "Manual failover timed out"
        asked = replica.log().count(reason)

        def promoted() -> bool:
            nonlocal asked
            if replica.log().count(reason) == asked:
                replica.admin("CLUSTER", "FAILOVER")
                asked += 1
            return replica.is_primary()

        wait_for(promoted, "the failover", 60)

    def rejoin(self, former: Node, successor: Node) -> None:
        """Starts or thaws a former primary. It becomes the replica of the node that took its place."""
        if not former.is_running():
            former.start()
        former.thaw()
        self.replica[successor] = former
        self.settle()

    def restart(self, node: Node) -> None:
        """Same identity, address and keys; a new process, so a new hash order."""
        node.admin.ok("SAVE")
        node.kill()
        node.start()
        self.settle()

    def grow(self, replica_of: Node | None = None, **options: Any) -> Node:
        """Adds a primary without slots, or a replica. The options are those of `Lab.node`."""
        node = self._new_node(**options)
        self._introduce(node, {node: "master - 0 0 0 connected"})
        node.start()
        for other in self.nodes:
            node.admin.ok("CLUSTER", "MEET", HOST, other.port, other.bus_port)
        if replica_of:
            name = replica_of.id
            wait_for(lambda: name in [row[0] for row in node.view()], "the new node to meet its primary")
            node.admin.ok("CLUSTER", "REPLICATE", name)
            self.replica[replica_of] = node
        else:
            self.primaries.append(node)
        self.settle()
        self.await_epochs()
        return node

    def remove(self, node: Node) -> None:
        """Takes out a replica, or a primary that has neither slots nor a replica."""
        assert node not in self.owner and node not in self.replica, f"{node} is still needed"
        self.primaries = [other for other in self.primaries if other is not node]
        self.replica = {primary: other for primary, other in self.replica.items() if other is not node}
        node.kill()
        self.everywhere("CLUSTER", "FORGET", node.id)
