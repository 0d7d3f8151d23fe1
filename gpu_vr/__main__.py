"""``python -m gpu_vr`` is the ``gpu-vr`` command."""

from gpu_vr._cli.command import main

if __name__ == "__main__":
    raise SystemExit(main())
