#!/bin/sh
# Usage: python.sh MODULE ARGUMENT...
# Runs a Python that has MODULE, and finds kheap_tools. Debian's packages install for
# /usr/bin/python3, which need not be the first python3 on PATH.
module=$1
shift
export PYTHONDONTWRITEBYTECODE=1
PYTHONPATH=$(cd "${0%/*}" && pwd)${PYTHONPATH:+:$PYTHONPATH}
export PYTHONPATH
for python in /usr/bin/python3 python3; do
    if "$python" -c "import importlib.util as u; exit(not u.find_spec('$module'))" 2>/dev/null; then
        exec "$python" "$@"
    fi
done
echo "no python3 has the module $module" >&2
exit 1
