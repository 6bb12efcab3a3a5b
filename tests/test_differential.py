"""Random Blob calls, each made straight on Azurite and then through a gate that permits everything.

`--seeds 0:200` plays more sequences, and `--seeds 17` plays one again. A failure prints the calls that led to it.
"""

import base64
import random
import re
from dataclasses import dataclass, field, replace
from urllib.parse import quote, unquote, urlencode
from uuid import UUID
from xml.etree import ElementTree

import pytest

from harness.azurite import ACCOUNT
from harness.shared_key import send_signed

CALLS, CALLS_IN_A_ROUND = 100, 25
NAMES = ["plain", "dir/", "a//b", "co=Acme Inc./p", "a\\b", "é/日本 😀", "a+b%20&<c>", "dot."]
ID_LENGTHS = [1, 6, 48, 64]
LEASES = [str(UUID(int=1)), str(UUID(int=2))]
PAST, FUTURE = "Mon, 01 Jan 2001 00:00:00 GMT", "Thu, 01 Jan 2099 00:00:00 GMT"
# `{etag}`, `{source_etag}` and `{url}` stand for each side's own.
CONDITIONS = [
    *({"if-match": etag} for etag in ["{etag}", "{etag}", '"0x1"', "*"]),
    *({"if-none-match": etag} for etag in ["{etag}", '"0x1"', "*", "*"]),
    *({name: date} for name in ["if-modified-since", "if-unmodified-since"] for date in [PAST, FUTURE]),
]
PROPERTIES = {
    "x-ms-blob-content-type": "text/csv",
    "x-ms-blob-content-language": "nl",
    "x-ms-blob-cache-control": "no-cache",
    "x-ms-blob-content-disposition": "attachment",
}
METADATA = {"x-ms-meta-Team": "a b", "x-ms-meta-run_1": "7"}
FRAMING = {"connection", "keep-alive", "transfer-encoding"}
# Only the presence of these is compared.
VOLATILE = re.compile(r"^server$|date$|time$|last-modified|etag|request-id|copy-?id", re.IGNORECASE)


def pytest_generate_tests(metafunc):
    if "seed" in metafunc.fixturenames:
        first, _, end = metafunc.config.getoption("seeds").partition(":")
        metafunc.parametrize("seed", range(int(first), int(end or int(first) + 1)))


@dataclass
class Call:
    kind: str
    method: str
    name: str = ""
    query: dict = field(default_factory=dict)
    headers: dict = field(default_factory=dict)
    body: bytes | None = None
    source: str = ""


@dataclass
class Seen:
    """An answer, without what differs between any two runs."""

    status: int
    code: str | None
    headers: dict
    body: object

    @property
    def ok(self):
        return self.status < 300

    def assert_like(self, other):
        ours, theirs = ({"status": s.status, "code": s.code, "body": s.body} | s.headers for s in [self, other])
        unlike = {key: (ours.get(key), theirs.get(key)) for key in ours | theirs if ours.get(key) != theirs.get(key)}
        assert not unlike, f"(direct, through the gate): {unlike}"


@dataclass
class Blob:
    """What the direct side holds under a name."""

    exists: bool = False
    lease: str | None = None
    lease_is_broken: bool = False
    committed: list = field(default_factory=list)
    staged: list = field(default_factory=list)

    @property
    def only_staged(self):
        return bool(self.staged) and not self.exists

    def has_all(self, listed):
        held = {"Committed": self.committed, "Uncommitted": self.staged, "Latest": self.committed + self.staged}
        return all(entry.text in held[entry.tag] for entry in ElementTree.fromstring(listed))


class Side:
    """A container, and the way to it."""

    def __init__(self, azurite, container, gate=None):
        self.azurite, self.container, self.gate = azurite, container, gate
        self.endpoint = gate.url if gate else azurite.url()
        self.etags, self.told_etag = {}, None

    def around(self):
        """The same container, with no gate before it."""
        return Side(self.azurite, self.container)

    def send(self, call):
        own = {"url": f"{self.endpoint}/{self.container}"}
        own |= {
            key: self.etags.get(name) or '"0x2"' for key, name in [("etag", call.name), ("source_etag", call.source)]
        }
        headers = {"x-ms-version": "2025-11-05", "x-ms-client-request-id": "differential"}
        headers |= {name: value.format(**own) for name, value in call.headers.items()}
        target = f"/{ACCOUNT}/{self.container}" + (call.name and f"/{quote(call.name)}")
        target += f"?{urlencode(call.query, quote_via=quote)}" if call.query else ""
        if self.gate:
            return self.gate.request(call.method, target, call.body, headers)
        return send_signed(self.azurite.port, call.method, target, call.body, headers)

    def see(self, call):
        answer = self.send(call)
        headers = {name.lower(): self.plain(name, value) for name, value in answer.headers.items()}
        headers = {k: v for k, v in headers.items() if k not in FRAMING and not k.startswith("x-zerogate-")}
        body = answer.body
        if answer.status >= 400 and body:
            body = ElementTree.fromstring(body).findtext("Code")
        elif answer.status == 200 and call.kind == "block list":
            body = block_list(body)
        elif answer.status == 200 and call.kind == "list":
            body = self.listing(call, body)
        if call.method != "HEAD" or answer.status != 200:
            headers.pop("content-length", None)
        if call.kind != "list" and answer.status < 300 and "etag" in headers:
            self.told_etag = answer.headers["etag"]
        return Seen(answer.status, headers.pop("x-ms-error-code", None), headers, body)

    def plain(self, name, value):
        if VOLATILE.search(name):
            return "..."
        if re.fullmatch("(x-ms-)?copy-?source", name, re.IGNORECASE):
            return unquote(value).replace(f"{self.endpoint}/{self.container}", "{url}")
        return value

    def listing(self, call, page):
        """The entries of this page and of all that follow it."""
        root = ElementTree.fromstring(page)
        assert root.get("ServiceEndpoint").rstrip("/") == self.endpoint
        entries = [
            {leaf.tag: self.plain(leaf.tag, leaf.text) for leaf in entry.iter() if not len(leaf)}
            for entry in root.find("Blobs")
        ]
        assert len(entries) <= int(call.query.get("maxresults", 5000))
        if marker := root.findtext("NextMarker"):
            assert marker != call.query.get("marker")
            entries += self.see(replace(call, query=call.query | {"marker": marker})).body
        return entries

    def stored(self, name):
        """The content, properties and metadata that Azurite holds."""
        around = self.around()
        seen = around.see(Call("get", "GET", name))
        self.etags[name] = around.told_etag if seen.ok else None
        if source := seen.headers.get("x-ms-copy-source"):
            # The gate may have put a SAS of its own on it.
            seen.headers["x-ms-copy-source"] = source.partition("?")[0]
        return seen


def block_list(body):
    root = ElementTree.fromstring(body)
    committed, staged = (
        [(block.findtext("Name"), int(block.findtext("Size"))) for block in root.iterfind(f"{kind}Blocks/Block")]
        for kind in ["Committed", "Uncommitted"]
    )
    return committed, sorted(staged)


def all_blocks(name):
    return Call("block list", "GET", name, {"comp": "blocklist", "blocklisttype": "all"})


def commit(name, entries, headers):
    listed = "".join(f"<{kind}>{id}</{kind}>" for kind, id in entries)
    body = f'<?xml version="1.0" encoding="utf-8"?><BlockList>{listed}</BlockList>'.encode()
    return Call("commit", "PUT", name, {"comp": "blocklist"}, headers, body)


class Caller:
    """Makes up calls on a few names, most of which have a chance to succeed."""

    def __init__(self, chance, folder):
        self.chance, self.folder = chance, folder
        self.blobs = {folder + name: Blob() for name in chance.sample(NAMES, 2)}

    def next(self):
        name, blob = self.chance.choice(list(self.blobs.items()))
        weights = {
            self.stage: 8,
            self.commit: 8 if blob.staged else 3 if blob.committed else 0.5,
            self.block_list: 2,
            self.listing: 2,
            self.read: 2 if blob.exists else 0.5,
            self.put: 0.5 if blob.staged else 1.5,
            self.change: 1.5 if blob.exists else 0.2,
            self.lease: 2 if blob.exists else 0.2,
            self.copy: 0.5 if blob.staged else 2,
            self.delete: 1 if blob.exists else 0.3,
        }
        return self.chance.choices(list(weights), list(weights.values()))[0](name, blob)

    def sometimes(self, share):
        return self.chance.random() < share

    def some(self, headers):
        return {name: value for name, value in headers.items() if self.sometimes(0.3)}

    def leased(self, blob):
        # Azurite, unlike Azure, ignores a lease id for a blob that is not there.
        if not blob.exists:
            return {}
        lease = self.chance.choice([None, *LEASES]) if self.sometimes(0.2 if blob.lease else 0.04) else blob.lease
        return {"x-ms-lease-id": lease} if lease else {}

    def guards(self, blob):
        return self.leased(blob) | (self.chance.choice(CONDITIONS) if self.sometimes(0.3) else {})

    def guards_of_a_whole_blob(self, blob):
        # Here Azurite, unlike Azure, takes uncommitted blocks for a blob that exists.
        guards = self.guards(blob)
        return {} if blob.only_staged and guards.get("if-none-match") == "*" else guards

    def data(self):
        return self.chance.randbytes(self.chance.randint(1, 40))

    def block_id(self, blob, other_length=False):
        """One of a few ids, so that they recur, of the length that the blob's have."""
        lengths = [len(base64.b64decode(id)) for id in blob.staged + blob.committed] or ID_LENGTHS
        length = self.chance.choice([n for n in ID_LENGTHS if n not in lengths] if other_length else lengths)
        return base64.b64encode(bytes([self.chance.choice(b"\0ab\xfb\xff")]) * length).decode()

    def stage(self, name, blob):
        # Azurite compares the length of an id only with those of uncommitted blocks.
        odd = bool(blob.staged) and not blob.lease and self.sometimes(0.1)
        query = {"comp": "block", "blockid": self.block_id(blob, other_length=odd)}
        return Call("stage", "PUT", name, query, {} if odd else self.leased(blob), self.data())

    def commit(self, name, blob):
        entries = [
            (self.chance.choice(["Latest", kind]), id)
            for kind, ids in [
                ("Committed", blob.committed if self.sometimes(0.7) else []),
                ("Uncommitted", blob.staged),
            ]
            for id in ids
            if self.sometimes(0.85)
        ]
        if entries and self.sometimes(0.2):
            entries.append(self.chance.choice(entries))
        if self.sometimes(0.1):
            entries.append((self.chance.choice(["Latest", "Committed", "Uncommitted"]), self.block_id(blob)))
        if self.sometimes(0.3):
            self.chance.shuffle(entries)
        # Azure wants every entry for an id to be of one kind, and Azurite does not check.
        kinds = {id: kind for kind, id in entries}
        headers = self.guards(blob) | self.some(PROPERTIES | METADATA)
        return commit(name, [(kinds[id], id) for _, id in entries], headers)

    def block_list(self, name, blob):
        kind = self.chance.choice([{}, *({"blocklisttype": kind} for kind in ["all", "committed", "uncommitted"])])
        return Call("block list", "GET", name, {"comp": "blocklist"} | kind, self.leased(blob))

    def listing(self, _name, _blob):
        include = [what for what in ["copy", "metadata", "uncommittedblobs"] if self.sometimes(0.6)]
        query = {"restype": "container", "comp": "list", "prefix": self.folder}
        query |= self.some({"delimiter": "/", "maxresults": "1"}) | ({"include": ",".join(include)} if include else {})
        return Call("list", "GET", query=query)

    def read(self, name, blob):
        if self.sometimes(0.3):
            return Call("head", "HEAD", name, headers=self.guards(blob))
        return Call("get", "GET", name, headers=self.guards(blob) | self.some({"x-ms-range": "bytes=5-30"}))

    def put(self, name, blob):
        kind, body = ("AppendBlob", b"") if self.sometimes(0.15) else ("BlockBlob", self.data())
        headers = {"x-ms-blob-type": kind} | self.guards_of_a_whole_blob(blob) | self.some(PROPERTIES | METADATA)
        return Call("put", "PUT", name, headers=headers, body=body)

    def change(self, name, blob):
        what, headers = self.chance.choice([("metadata", METADATA), ("properties", PROPERTIES)])
        return Call("change", "PUT", name, {"comp": what}, self.guards(blob) | self.some(headers))

    def lease(self, name, blob):
        held = {"x-ms-lease-id": blob.lease if blob.lease and self.sometimes(0.8) else self.chance.choice(LEASES)}
        proposed = {"x-ms-proposed-lease-id": self.chance.choice(LEASES)}
        actions = {
            "acquire": proposed | {"x-ms-lease-duration": "-1"},
            "renew": held,
            "change": held | proposed,
            "release": held,
            "break": {"x-ms-lease-break-period": "0"},
        }
        action = self.chance.choice(list(actions)) if blob.lease or self.sometimes(0.2) else "acquire"
        return Call("lease", "PUT", name, {"comp": "lease"}, {"x-ms-lease-action": action} | actions[action])

    def copy(self, name, blob):
        [source] = self.blobs.keys() - {name}
        headers = (
            {"x-ms-copy-source": "{url}/" + quote(source)} | self.guards_of_a_whole_blob(blob) | self.some(METADATA)
        )
        headers |= self.some({"x-ms-source-if-match": self.chance.choice(["{source_etag}", '"0x1"'])})
        return Call("copy", "PUT", name, headers=headers, source=source)

    def delete(self, name, blob):
        return Call("delete", "DELETE", name, headers=self.guards(blob))


class Round:
    """Plays calls on both sides, and allows only the differences that its numbered comments state."""

    def __init__(self, direct, gated, caller):
        self.direct, self.gated, self.caller = direct, gated, caller

    def play(self, calls):
        """Returns how many calls it made, which is fewer if a stated difference leaves the staged blocks unlike."""
        if self.caller.sometimes(0.3):
            self.write_around_the_gate()
        for made in range(1, calls + 1):
            if not self.step(self.caller.next()):
                return made
        for name in self.caller.blobs:
            self.step(all_blocks(name))
        return calls

    def write_around_the_gate(self):
        """A blob that was there before, whose blocks have the ids that its writer chose."""
        name, blob = next(iter(self.caller.blobs.items()))
        blob.staged = [self.caller.block_id(blob)]
        ids = sorted({self.caller.block_id(blob) for _ in range(3)})
        calls = [Call("stage", "PUT", name, {"comp": "block", "blockid": id}, body=self.caller.data()) for id in ids]
        for call in [*calls, commit(name, [("Latest", id) for id in ids], {})]:
            print("around the gate:", call)
            assert [side.around().send(call).status for side in [self.direct, self.gated]] == [201, 201]
        self.compare_stored(name)

    def compare_stored(self, name):
        stored, blocks = self.direct.stored(name), self.direct.see(all_blocks(name))
        stored.assert_like(self.gated.stored(name))
        blob = self.caller.blobs[name]
        blob.exists = stored.ok
        blob.committed, blob.staged = ([id for id, _ in part] for part in (blocks.body if blocks.ok else ([], [])))
        blob.lease_is_broken = stored.headers.get("x-ms-lease-state") == "broken"
        if stored.headers.get("x-ms-lease-state") != "leased":
            blob.lease = None

    def step(self, call):
        """Returns whether the two sides are still alike."""
        blob = self.caller.blobs.get(call.name, Blob())
        print(call, end=" ")
        direct, gated = self.direct.see(call), self.gated.see(call)
        print("->", direct.status, direct.code, "|", gated.status, gated.code)

        # 1. Blocks wait in the gate, so Azure's refusal of one for the blob's lease or type comes at the commit.
        if call.kind == "stage" and gated.ok and re.match("Lease|InvalidBlobType", direct.code or ""):
            late = self.gated.see(commit(call.name, [("Latest", call.query["blockid"])], call.headers))
            assert (late.status, late.code) == (direct.status, direct.code)
            self.compare_stored(call.name)
            return False

        # 2. For the same reason, a broken lease is forgotten at the commit and not at the block, and a blob that has
        # only uncommitted blocks cannot be leased.
        if call.kind == "stage" and direct.ok and gated.ok and blob.lease_is_broken:
            return self.step(commit(call.name, [("Latest", call.query["blockid"])], {}))
        if call.kind == "lease" and blob.only_staged and gated.code == "BlobNotFound":
            return False

        # 3. A commit that is wrong in two ways may be refused for its blocks or its lease, and not for the other.
        if call.kind == "commit" and not direct.ok and not gated.ok and direct.code != gated.code:
            unknown_block = gated.code == "InvalidBlockList" and not blob.has_all(call.body)
            wrong_lease = gated.code.startswith("Lease") and call.headers.get("x-ms-lease-id") != blob.lease
            if unknown_block or wrong_lease:
                direct = gated

        self.allow_for_azurite(call, blob, direct, gated)
        direct.assert_like(gated)
        if call.method in ("GET", "HEAD"):
            return True
        had_staged = bool(blob.staged)
        if call.kind == "lease" and direct.ok:
            blob.lease = direct.headers.get("x-ms-lease-id")
        self.compare_stored(call.name)
        if "etag" in gated.headers and blob.exists:
            assert self.gated.told_etag == self.gated.etags[call.name]

        # 4. Azure drops uncommitted blocks when their blob is replaced or deleted. Azurite keeps them.
        if call.kind in ("put", "copy", "delete") and direct.ok and had_staged:
            left = self.gated.see(all_blocks(call.name))
            assert left.body[1] == [] if left.ok else left.code in ("BlobNotFound", "InvalidBlobType")
            return False
        return True

    def allow_for_azurite(self, call, blob, direct, gated):
        """Takes out of two answers what the gate says as Azure does, and Azurite otherwise."""

        def ignore(*headers):
            for seen in [direct, gated]:
                seen.headers = {name: value for name, value in seen.headers.items() if name not in headers}

        # 5. Azure gives a checksum of a block, and with an error its version and the client's id. Azurite does not.
        if not direct.ok:
            ignore("x-ms-version", "x-ms-client-request-id")
        if call.kind == "stage":
            ignore("content-md5", "x-ms-content-crc64")

        # 6. In Azure, a blob that has only uncommitted blocks has no version and no properties. Azurite makes some up.
        if call.kind == "block list" and blob.only_staged:
            ignore("etag", "last-modified")
        if call.kind == "list" and direct.ok and gated.ok:
            unborn = {name.replace("\\", "/") for name, it in self.caller.blobs.items() if it.only_staged}
            for entry in direct.body + gated.body:
                if entry["Name"] in unborn:
                    for key in entry.keys() - {"Name", "BlobType", "Content-Length"}:
                        del entry[key]

            # 7. Azure lists prefixes among the blobs, by name. Azurite lists them first.
            for seen in [direct, gated]:
                seen.body.sort(key=lambda entry: "BlobType" in entry)


@pytest.fixture
def sides(new_gate, azurite, box, mode):
    gate = new_gate(azurite.port, mode=mode).start()
    other = azurite.client().create_container(f"{box}-gated")
    yield Side(azurite, box), Side(azurite, other.container_name, gate)
    other.delete_container()


@pytest.mark.parametrize("mode", ["enforce", "shadow"])
def test_random_calls_get_the_same_answers_and_store_the_same(sides, seed):
    direct, gated = sides
    chance, left = random.Random(seed), CALLS
    while left:
        left -= Round(direct, gated, Caller(chance, f"{left}/")).play(min(left, CALLS_IN_A_ROUND))

    everything = Call("list", "GET", query={"restype": "container", "comp": "list", "include": "metadata"})
    assert gated.around().see(everything) == direct.see(everything)
    assert gated.gate.verify().startswith("ok")


@pytest.mark.parametrize("mode", ["enforce", "shadow"])
def test_a_block_for_a_missing_container_is_refused_at_the_commit(sides):
    direct, gated = (Side(side.azurite, f"{side.container}-missing", side.gate) for side in sides)
    stage = Call("stage", "PUT", "x", {"comp": "block", "blockid": "YQ=="}, body=b"a")
    refusal = direct.see(stage)
    assert (refusal.code, gated.see(stage).status) == ("ContainerNotFound", 201)
    late = gated.see(commit("x", [("Latest", "YQ==")], {}))
    assert (late.status, late.code) == (refusal.status, refusal.code)
