"""A soft sensor on an OPC UA server: it reads the tags each sample, and writes the estimates back.

    python examples/opc_ua.py                        # a demo, with its own server and a restart
    python examples/opc_ua.py FILE.nlox URL PREFIX   # your server; a node's id is PREFIX + a name

A prefix looks like "ns=2;s=Reactor.". The observer's dt must be in seconds, and the server must
have writable nodes for `NAME_estimate`, `NAME_lower` and `NAME_upper` (Double) and for `status`
(Int64). Under an alarm the estimates have the quality Uncertain.

It needs `pip install asyncua`. For a server that asks for a certificate or a password, add
`client.set_security_string` and `client.set_user` in `Link`.
"""

import asyncio
import contextlib
import itertools
import logging
import socket
import sys
import time
from pathlib import Path

import numpy as np
from asyncua import Client, Server, ua

import nlox_ctrl as nc
from plant_models import bioreactor

LOST = (OSError, asyncio.TimeoutError, ua.UaError)
# The bands allow for these. Any other bit of the status is an alarm.
ROUTINE = int(nc.Status.WARMING_UP | nc.Status.MEASUREMENT_MISSING | nc.Status.INPUT_MISSING)
DEMO_OBSERVER = Path(__file__).parents[1] / "exported" / "bioreactor.nlox"
PREFIX, SAMPLES, DOWN = "ns=2;s=Reactor.", 80, range(50, 56)


class Link:
    """A connection that comes back by itself. While the server is away, every tag is NaN."""

    def __init__(self, url, prefix):
        self.url, self.prefix, self.client, self.down = url, prefix, None, False

    async def read(self, names):
        try:
            if self.client is None:
                self.client = Client(self.url, timeout=10)
                await self.client.connect()
            values = await self.client.read_attributes(self.nodes(names))
        except LOST as error:
            await self.drop(error)
            return np.full(len(names), np.nan)
        for name, value in zip(names, values, strict=True):
            if value.StatusCode.value == ua.StatusCodes.BadNodeIdUnknown:
                self.complain(f"The server has no node {self.prefix}{name}.")
        good = [v.Value.Value if v.StatusCode.is_good() else None for v in values]
        return np.array(good, dtype=float)

    async def write(self, values):
        """Write data values. A server that refuses a written quality gets plain values."""
        if self.client is not None:
            try:
                nodes, data = self.nodes(values), list(values.values())
                codes = await self.client.write_values(nodes, data, raise_on_partial_error=False)
                if any(code.value == ua.StatusCodes.BadWriteNotSupported for code in codes):
                    self.complain("The server takes no quality, so read `status` for alarms.")
                    await self.client.write_values(nodes, [ua.DataValue(d.Value) for d in data])
                    return
                for code in codes:
                    code.check()
                self.down = False
            except LOST as error:
                await self.drop(error)

    def nodes(self, names):
        return [self.client.get_node(self.prefix + name) for name in names]

    def complain(self, message):
        if not self.down:
            print(message, file=sys.stderr)
        self.down = True

    async def drop(self, error=None):
        if error is not None:
            self.complain(f"The server fails ({error!r}). It is tried again each sample.")
        client, self.client = self.client, None
        if client is not None:
            with contextlib.suppress(*LOST):
                await client.disconnect()


class SoftSensor:
    """The observer's state lives here, so it outlasts the server."""

    def __init__(self, observer, link):
        self.observer, self.link = observer, link
        self.state, self.u_prev = observer.initial_state(), np.zeros(len(observer.u_names))

    def step(self, tags):
        y, u = np.split(tags, [len(self.observer.y_names)])
        result, self.state = self.observer.assess_step(self.state, y, self.u_prev)
        self.u_prev = u
        return result

    async def sample(self):
        result = self.step(await self.link.read([*self.observer.y_names, *self.observer.u_names]))
        numbers = np.concatenate([result.x_hat, result.lower, result.upper]).tolist()
        # No time stamps: a server may refuse a write that has one, and stamps the values itself.
        alarm = int(result.status) & ~ROUTINE
        quality = ua.StatusCode(ua.StatusCodes.Uncertain if alarm else ua.StatusCodes.Good)
        values = [ua.DataValue(ua.Variant(x, ua.VariantType.Double), quality) for x in numbers]
        values.append(ua.DataValue(ua.Variant(int(result.status), ua.VariantType.Int64)))
        await self.link.write(dict(zip(written(self.observer), values, strict=True)))

    async def serve(self):
        dt, start = self.observer.dt, time.monotonic()
        for k in itertools.count():
            early = start + k * dt - time.monotonic()
            if early < -dt / 2:
                # A timeout took this sample's time, so it counts as not measured.
                self.step(np.full(len(self.observer.y_names + self.observer.u_names), np.nan))
                continue
            await asyncio.sleep(early)
            await self.sample()


def written(observer):
    parts = "estimate", "lower", "upper"
    return [f"{name}_{part}" for part in parts for name in observer.x_names] + ["status"]


async def demo(observer, run):
    """Play a run on a server of our own. Return what the server holds after each sample, and
    whether the quality of the estimates is Good."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        url = f"opc.tcp://127.0.0.1:{free.getsockname()[1]}"
    server, nodes, held = Server(), {}, []
    await server.init()
    server.set_endpoint(url)
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    await server.register_namespace("urn:nlox:demo")
    for name in [*run.y_names, *run.u_names, *written(observer)]:
        node = ua.NodeId.from_string(PREFIX + name)
        zero = 0 if name == "status" else 0.0
        nodes[name] = await server.nodes.objects.add_variable(node, name, zero)
        await nodes[name].set_writable()
    sensor = SoftSensor(observer, Link(url, PREFIX))
    for k, row in enumerate(np.hstack([run.y, run.u]).tolist()):
        if k in (0, DOWN.stop):
            await server.start()
        elif k == DOWN.start:
            await server.stop()
        for name, value in zip(run.y_names + run.u_names, row, strict=True):
            await nodes[name].write_value(value)
        await sensor.sample()
        data = [await nodes[name].read_data_value(False) for name in written(observer)]
        held.append([*(value.Value.Value for value in data), data[0].StatusCode.is_good()])
    await sensor.link.drop()
    await server.stop()
    return np.array(held)


if __name__ == "__main__":
    logging.getLogger("asyncua").setLevel(logging.CRITICAL)
    if len(sys.argv) == 4:
        with contextlib.suppress(KeyboardInterrupt):
            asyncio.run(SoftSensor(nc.load(sys.argv[1]), Link(*sys.argv[2:])).serve())
    elif len(sys.argv) > 1:
        sys.exit(__doc__)
    else:
        (run,) = nc.simulate(bioreactor.plant, 1, SAMPLES, seed=3)
        held = asyncio.run(demo(nc.load(DEMO_OBSERVER), run))
        print(f"The server was down from sample {DOWN.start} to {DOWN.stop - 1}.")
        for k in (DOWN.start - 1, DOWN.stop, SAMPLES - 1):
            print(f"Sample {k}: the server holds x2 = {held[k, 1]:.4f}; true {run.x[k, 1]:.4f}")
