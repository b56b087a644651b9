"""Today's packets against the aggregator of 1.1, and its boots in today's."""

import time

import pytest

import dibit
from support.radios import bursts_of, counts, packets_of
from support.release import only
from support.tools import names


@only("1.1")
@pytest.mark.parametrize("kind", ["budget", "online"])
def test_it_counts_packets_until_the_first_pause_and_refuses_the_rest(released_url, stream, kind):
    client = dibit.Client(released_url)
    node = client.add_device(stream, stream, names(3), sample_rate=100, kind=kind)
    before, after = bursts_of(node, counts(60), 1, count=30)
    assert client.send_packet(stream, before) == 30
    with pytest.raises(dibit.RefusedError, match="HTTP 400"):
        client.send_packet(stream, after)
    assert client.estimate(stream).n == 30


@only("1.1")
def test_a_boot_that_it_began_carries_on_through_a_pause(released, serve, db):
    old = released.serve(db=db)
    client = dibit.Client(old.url)
    node = client.add_device("s", "node", names(3), sample_rate=100)
    packets = bursts_of(node, counts(440), 4, 10)
    for index in (0, 1, 3):
        client.send_packet("node", packets[index], age=60)
    old.kill()

    client = dibit.Client(serve(db=db).url)
    assert [client.send_packet("node", packet) for packet in packets] == [0, 0, 55, 0, 55, 55, 55, 55]
    assert (client.estimate("s").n, client.devices()[0]["lost_rows"]) == (440, 0)
    with pytest.raises(dibit.RefusedError, match="new boot number"):
        client.send_packet("node", packets_of(node, counts(55, seed=1))[0])
    assert "refused and are not counted" in client.estimate("s").warnings[0]


@only("1.1")
def test_its_sleeping_nodes_are_known_for_such_in_mid_boot(released, serve, db):
    old = released.serve(db=db)
    client, start, bursts = dibit.Client(old.url), 1_700_000_100, {}
    for name in ("silent", "skips"):
        encoder = dibit.PacketEncoder(client.add_device(name, name, names(3), sample_rate=100), 51, boot=0)
        for burst in range(8):
            if name == "skips":
                encoder.skip_to(90_000 * burst)
            bursts[name, burst] = [encoder.encode(counts(55)) for _ in range(4)]

    def send(numbers):
        for name, burst in bursts:
            for index, packet in enumerate(bursts[name, burst] if burst in numbers else ()):
                client.send_packet(name, packet, age=time.time() - (start + 30 + 900 * burst + 0.3 * index))

    send(range(4))
    lost = client.devices("skips")[0]["lost_rows"]
    old.kill()
    client = dibit.Client(serve(db=db).url)
    send(range(4, 8))
    assert client.devices("skips")[0]["lost_rows"] == lost
    assert client.series("silent", every=900, since=start).n.tolist() == [880, 0, 0, 0, 220, 220, 220, 220]
    assert "may be timed wrongly" in client.estimate("silent", until=start + 900).warnings[0]
