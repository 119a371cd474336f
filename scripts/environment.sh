# Sourced by the other scripts: `prepare VENV EXTRA [cuda|oldest]` makes the environment, if needed.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

prepare() {
    local venv=$root/$1 extra=$2 build=${3:-} pins=
    local stamp=$venv/.installed-$extra
    python=$venv/bin/python
    [ -x "$python" ] || "${PYTHON:-python3}" -m venv "$venv"
    cmp -s "$root/pyproject.toml" "$stamp" && return
    echo "Installing chitorch[$extra] into $1 ..." >&2
    if [ "$build" = oldest ]; then
        pins=$("$python" "$root/scripts/pins.py" oldest)
    elif [ -z "$build" ] && [ "$(uname -s)" = Linux ] && ! nvidia-smi -L >/dev/null 2>&1; then
        # PyPI's torch for Linux brings 3 GB of CUDA. Without a GPU, look for a CPU build first:
        # on the indexes that pip already has, then on PyTorch's own.
        "$python" -c "import torch" 2>/dev/null ||
            "$python" -m pip install -q "$("$python" "$root/scripts/pins.py" cpu)" 2>/dev/null ||
            "$python" -m pip install -q --retries 1 torch --index-url https://download.pytorch.org/whl/cpu ||
            true
    fi
    echo "$pins" >"$venv/pins.txt"
    "$python" -m pip install -q -e "$root[$extra]" -r "$venv/pins.txt"
    cp "$root/pyproject.toml" "$stamp"
}
