"""The pods' network, with Services and NetworkPolicies, inside the checks' own namespace.

That namespace has no way out, and is the node: it routes between the pods, and the checks and
probes connect from it, which no policy restricts.
"""

import ipaddress
import socket
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from chart import Object
from names import NameServer
from processes import output

NODE = "10.88.0.1"
PODS = ipaddress.ip_network("10.89.0.0/16")
SERVICES = ipaddress.ip_network("10.90.0.0/16")
DOMAIN = "default.svc.cluster.local"
RESOLV_CONF = f"nameserver {NODE}\nsearch {DOMAIN} svc.cluster.local cluster.local\noptions ndots:5"


@dataclass
class Endpoint:
    """What the network knows of a pod."""

    name: str
    address: str
    labels: dict[str, str]
    ports: dict[str, int]
    ready: bool

    def matches(self, labels: dict[str, str]) -> bool:
        return labels.items() <= self.labels.items()


class Network:
    def __init__(self, directory: Path) -> None:
        assert socket.if_nameindex() == [(1, "lo")], "run scripts/test-deploy"
        setup = f"""link set lo up
            address add {NODE}/32 dev lo
            route add blackhole {PODS}
            route add {SERVICES} dev lo src {NODE}"""
        output("ip", "-batch", "-", stdin=setup)
        Path("/proc/sys/net/ipv4/ip_forward").write_text("1")
        self.names = NameServer(NODE, directory)
        (directory / "resolv.conf").write_text(RESOLV_CONF)
        output("mount", "--bind", directory / "resolv.conf", "/etc/resolv.conf")
        self.free_addresses = map(str, PODS.hosts())
        self.service_addresses: dict[str, str] = {}
        # Pairs of addresses or ranges between which every packet is lost.
        self.cuts: list[tuple[str, str]] = []
        self.rules = ""

    def attach(self) -> str:
        """Makes a namespace that is named for its address, which no pod has had before."""
        address = next(self.free_addresses)
        outside = f"""netns add {address}
            link add v{address} up type veth peer name eth0 netns {address}
            address add {NODE}/32 dev v{address}
            route add {address} dev v{address}"""
        inside = f"""link set lo up
            link set eth0 up
            address add {address}/32 dev eth0
            route add default via {NODE} dev eth0 onlink"""
        output("ip", "-batch", "-", stdin=outside)
        output("ip", "-netns", address, "-batch", "-", stdin=inside)
        return address

    def detach(self, address: str) -> None:
        output("ip", "-batch", "-", stdin=f"link delete v{address}\nnetns delete {address}")

    def publish(self, objects: list[Object], pods: list[Endpoint]) -> None:
        records: dict[str, list[str]] = {}
        translations, refusals = [], []
        for service in (o for o in objects if o["kind"] == "Service"):
            name, spec = service["metadata"]["name"], service["spec"]
            selected = [pod for pod in pods if pod.matches(spec["selector"])]
            serving = [pod for pod in selected if pod.ready or spec.get("publishNotReadyAddresses")]
            if spec.get("clusterIP") == "None":
                records[f"{name}.{DOMAIN}"] = [pod.address for pod in serving]
                records |= {f"{pod.name}.{name}.{DOMAIN}": [pod.address] for pod in serving}
                continue
            unused = str(SERVICES[len(self.service_addresses) + 1])
            address = self.service_addresses.setdefault(name, unused)
            records[f"{name}.{DOMAIN}"] = [address]
            for port in spec["ports"]:
                match = f"ip daddr {address} tcp dport {port['port']}"
                if not serving:
                    refusals.append(f"{match} ct state new reject")
                for left, pod in reversed(list(enumerate(serving, 1))):
                    target = f"{pod.address}:{pod.ports[port['targetPort']]}"
                    translations.append(f"{match} numgen random mod {left} 0 dnat to {target}")

        # A paused or cut-off pod still has its kubelet, whose probes go to the metrics port.
        cuts = ["ip saddr " + NODE + " tcp dport 9121 accept"]
        cuts += [f"ip saddr {a} ip daddr {b} drop" for c in self.cuts for a, b in (c, c[::-1])]
        hairpins = [f"ip saddr {pod.address} ip daddr {pod.address} masquerade" for pod in pods]
        chains = {
            "filter hook prerouting priority -110": refusals,
            "filter hook output priority -110": refusals,
            "nat hook prerouting priority -100": translations,
            "nat hook output priority -100": translations,
            "filter hook postrouting priority 0": cuts,
            "filter hook forward priority 0": list(policy_rules(objects, pods)),
            "nat hook postrouting priority 100": hairpins,
        }
        rules = "add table ip cluster\nflush table ip cluster\n"
        for number, (kind, lines) in enumerate(chains.items()):
            rules += f"add chain ip cluster c{number} {{ type {kind}; }}\n"
            rules += "".join(f"add rule ip cluster c{number} {line}\n" for line in lines)
        if rules != self.rules:
            output("nft", "-f", "-", stdin=rules)
        self.rules = rules
        self.names.publish(records)


def policy_rules(objects: list[Object], pods: list[Endpoint]) -> Iterator[str]:
    """Ingress rules, where every pod is in one namespace that has no labels."""
    yield "ct state established,related accept"
    isolated = []
    for policy in (o["spec"] for o in objects if o["kind"] == "NetworkPolicy"):
        for pod in (p for p in pods if p.matches(policy["podSelector"]["matchLabels"])):
            isolated.append(pod.address)
            for rule in policy["ingress"]:
                ports = ", ".join(str(pod.ports[port["port"]]) for port in rule["ports"])
                selectors = [
                    peer.get("podSelector", {}).get("matchLabels", {})
                    for peer in rule["from"]
                    if not peer.get("namespaceSelector")
                ]
                for peer in (p for p in pods if any(map(p.matches, selectors))):
                    yield f"ip saddr {peer.address} ip daddr {pod.address} tcp dport {{{ports}}} accept"
    yield from (f"ip daddr {address} drop" for address in isolated)
