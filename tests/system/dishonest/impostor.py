"""A carrier gone bad: it has the real one's keys and store, and a real agent is pointed at it."""

import secrets

import trio

from ppia.client import AsyncClient
from ppia.errors import PpiaError
from ppia.wire import messages as m
from ppia.wire.address import parse_address
from ppia.wire.channel import FrameStream
from ppia_agent.keyring import StateFile
from ppia_carrier.authority import ServerTls
from ppia_carrier.config import load_config
from tests.support import enrolled_agent, eventually, operate
from tests.support.devices import Inline
from tests.system.dishonest.cheating import copied_record, keys_of


class Impostor:
    def __init__(self, sandbox, carrier, profile, folder):
        self.agent = enrolled_agent(sandbox, carrier, profile=profile)
        # The agent's first report must go to the real carrier, or a script would take it for its own session.
        eventually(lambda: operate(carrier, "devices", self.agent.device)[0]["condition"] != "not-reporting")
        self.credentials = StateFile(self.agent.state_folder).read().current
        self.row, self.record = copied_record(carrier, self.credentials.identity.key_fingerprint, folder)
        self.keys = keys_of(carrier)
        self.context = ServerTls(self.keys.authority, load_config(carrier.config_path)).current().devices
        self.address = parse_address(sandbox.reserve_address())
        self.agent.config_path.write_text(f'carrier = "{self.address}"')
        self.agent.reload()

    async def honest_challenge(self):
        features = {}
        for name, suite in self.credentials.profile.suites.items():
            kappa = self.keys.kappa(self.record.enrolment, name)
            features[name] = (await suite.challenge(self.record.features[name], kappa, Inline())).challenge
        challenge = m.Challenge(
            secrets.token_bytes(32), self.credentials.profile.shape.suite, self.row.policy_id, features
        )
        return m.to_document(challenge)

    async def serve(self, script, request):
        """Run `script(frames)` on the agent's connection while `request(client)` runs. Returns both outcomes."""
        outcomes = {}

        async def ask():
            try:
                outcomes["caller"] = await request(AsyncClient(self.agent.socket_path))
            except PpiaError as error:
                outcomes["caller"] = error

        [listener] = await trio.open_tcp_listeners(self.address.port, host=self.address.host)
        async with listener, trio.open_nursery() as nursery:
            nursery.start_soon(ask)
            tcp = await listener.accept()
            async with tcp:
                tls = trio.SSLStream(tcp, self.context, server_side=True, https_compatible=True)
                outcomes["script"] = await script(FrameStream(tls, "device"))
        return outcomes["script"], outcomes["caller"]

    async def present(self, challenge, sample):
        """The agent's next frame after this challenge, and what its caller got."""

        async def script(frames):
            assert (await frames.receive())["type"] == "begin"
            await frames.send(challenge)
            reply = await frames.receive()
            if reply["type"] == "response":
                await frames.send(m.to_document(m.Reject("0")))
            return reply

        return await self.serve(script, lambda client: client.authenticate(sample))
