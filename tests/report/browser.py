"""Headless Chromium, driven through its DevTools pipe, so that no port is opened."""

import fcntl
import itertools
import json
import os
import shutil
import subprocess
from dataclasses import dataclass

FLAGS = (
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"),
    *("--disable-component-update", "--disable-sync", "--disable-dev-shm-usage", "--remote-debugging-pipe"),
)


def find_chromium():
    return next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)


@dataclass
class Visit:
    requests: list  # every address that the page asked for, besides itself and data: addresses
    complaints: list  # console messages, exceptions and refused loads


class Browser:
    def __init__(self, profile):
        commands, self._commands = os.pipe()
        self._replies, replies = os.pipe()
        # Chromium wants the pipes as descriptors 3 and 4, so ours must be out of the way.
        high = [fcntl.fcntl(end, fcntl.F_DUPFD, 10) for end in (commands, replies)]
        flags = [*FLAGS, f"--user-data-dir={profile}", *(["--no-sandbox"] if os.geteuid() == 0 else [])]
        self._process = subprocess.Popen(
            ["bash", "-c", f'exec "$@" 3<&{high[0]} 4>&{high[1]}', "bash", find_chromium(), *flags],
            pass_fds=high,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        for end in (commands, replies, *high):
            os.close(end)
        self._numbers, self._buffer, self._events, self._session = itertools.count(1), b"", [], {}
        target = self.call("Target.createTarget", url="about:blank")["targetId"]
        self._session = {"sessionId": self.call("Target.attachToTarget", targetId=target, flatten=True)["sessionId"]}
        for domain in ("Page", "Network", "Runtime", "Log"):
            self.call(f"{domain}.enable")

    def _receive(self):
        while b"\0" not in self._buffer:
            chunk = os.read(self._replies, 1 << 20)
            assert chunk, "Chromium has ended"
            self._buffer += chunk
        text, self._buffer = self._buffer.split(b"\0", 1)
        self._events.append(json.loads(text))
        return self._events[-1]

    def call(self, method, **params):
        number = next(self._numbers)
        os.write(
            self._commands,
            json.dumps({"id": number, "method": method, "params": params} | self._session).encode() + b"\0",
        )
        while (reply := self._receive()).get("id") != number:
            pass
        assert "error" not in reply, reply
        return reply["result"]

    def evaluate(self, expression):
        return self.call("Runtime.evaluate", expression=expression, returnByValue=True)["result"]["value"]

    def visit(self, path, width=1200):
        self.call("Emulation.setDeviceMetricsOverride", width=width, height=900, deviceScaleFactor=1, mobile=False)
        self._events.clear()
        self.call("Page.navigate", url=path.as_uri())
        while not self._heard("Page.loadEventFired"):
            self._receive()
        self.evaluate("0")  # lets late messages arrive
        addresses = [event["request"]["url"] for event in self._heard("Network.requestWillBeSent")]
        return Visit(
            [address for address in addresses if address != path.as_uri() and not address.startswith("data:")],
            self._heard(
                "Log.entryAdded", "Runtime.consoleAPICalled", "Runtime.exceptionThrown", "Network.loadingFailed"
            ),
        )

    def _heard(self, *methods):
        return [event["params"] for event in self._events if event.get("method") in methods]

    def close(self):
        os.close(self._commands)  # Chromium ends when its pipe does
        try:
            self._process.wait(10)
        finally:
            self._process.kill()
            os.close(self._replies)
