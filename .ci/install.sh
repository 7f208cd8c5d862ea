# Fresh environments, for .ci/run. uv unpacks each package once and links it into all of them.
# It reads none of pip's settings, so they are passed on. Where uv fails, pip does the job.

uv=
uv_options=()

choose_installer() {
    python3 -m venv "$scratch/tools"
    if "$scratch/tools/bin/pip" install -q uv; then
        uv=$scratch/tools/bin/uv
        while read -r option; do
            uv_options+=("$option")
        done < <(pip_settings_as_options)
    fi
}

pip_settings_as_options() {
    "$scratch/tools/bin/pip" config list | python3 -c '
import ast, sys

names = {
    "index-url": "index-url",
    "extra-index-url": "extra-index-url",
    "find-links": "find-links",
    "constraint": "constraints",
    "cert": "cert",
    "trusted-host": "allow-insecure-host",
}
pairs = (line.split("=", 1) for line in sys.stdin)
given = {name: ast.literal_eval(value) for name, value in pairs}
for in_pip, in_uv in names.items():
    values = (given.get(f"{section}.{in_pip}") for section in (":env:", "install", "global"))
    for value in next(filter(None, values), "").split():
        print(f"--{in_uv}={value}")
# As pip does, take the best version from any index.
print("--index-strategy=unsafe-best-match")
'
}

# new_environment PYTHON FOLDER
new_environment() { "$1" -m venv --clear --without-pip "$2"; }

# install_into FOLDER REQUIREMENTS...
install_into() {
    local python=$1/bin/python
    shift
    if [ -z "$uv" ] || ! "$uv" pip install -q --python "$python" "${uv_options[@]}" "$@"; then
        echo "Installing with pip"
        "$python" -m ensurepip > /dev/null
        "$python" -m pip install -q "$@"
    fi
}

# build_wheel FOLDER
build_wheel() { "$scratch/tools/bin/pip" wheel -q --no-deps --wheel-dir "$1" .; }
