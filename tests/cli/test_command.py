from gpu_vr._cli import command
from gpu_vr.kernels.cuda import printer


def test_info(capsys):
    assert command.main(["info"]) == 0
    out = capsys.readouterr().out
    assert all(text in out for text in ("cpu:", "numba ", "compiled modules"))


def test_check_passes_a_sound_gpu_and_fails_a_faulty_one(emulator, monkeypatch, capsys):
    arguments = ["check", "--size", "1", "--only", "weak_euler"]
    assert command.main(arguments) == 0 and "agrees with the CPU" in capsys.readouterr().out
    monkeypatch.setitem(printer._FORMS, "sub", "{0} - {1} * (real)1.01")
    monkeypatch.setattr("gpu_vr.host.cuda._loaded", lambda *key: {})
    assert command.main(arguments) == 1 and "MISMATCH" in capsys.readouterr().out
    assert command.main(["check", "--device", "cuda:9"]) == 2 and "Nothing was checked" in capsys.readouterr().err
