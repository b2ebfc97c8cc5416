import json

from tests.helpers import TRACK, NetworkEvents, cli, eventually, write_config


def test_check_finds_what_is_wrong_and_fires_nothing(processes, wide_band, tmp_path):
    def check(*options):
        result = cli("check", tmp_path / "c.toml", "--json", *options)
        return result.code, {each["subject"]: each for each in json.loads(result.out)["findings"]}

    with NetworkEvents() as laser:
        output = f"[outputs.laser]\nkind = 'network-events'\naddress = '{laser.address}'"
        ports = write_config(tmp_path / "c.toml", TRACK + output, "spikes = 'detect'")
        server = processes.start("serve", wide_band, "--config", "c.toml")
        eventually(lambda: "Waiting" in server.stdout.readline())
        code, found = check("--duration", 2)
        assert (
            code == 0
            and "dead: [5]" in found["Channels"]["fact"]
            and "dead_channels" in found["Channels"]["remedy"]
        )
        assert {
            found[key]["level"]
            for key in (
                "Stream",
                "Rate",
                "Block size",
                "Spikes",
                "Tracker",
                "Space",
                "Output laser",
            )
        } == {"ok"}
        text = (
            ports.path.read_text()
            .replace("[[0, 200]]", "[[400, 600]]")
            .replace("spikes = 'detect'", "")
        )
        ports.path.write_text(text)
        code, found = check("--duration", 1)
        assert code == 1 and found["Space"]["level"] == found["Spikes"]["level"] == "problem"
        assert not any(laser.states)
    server.kill()
    ports.path.write_text(text.replace(laser.address, ports.source) + "\ntimeout_ms = 50")
    problems = [each for each in check("--duration", 0.5)[1].values() if each["level"] == "problem"]
    assert [each["subject"] for each in problems] == ["Stream", "Tracker", "Ports", "Output laser"]
    assert all(each["remedy"] for each in problems)
