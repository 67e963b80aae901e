"""Calls the functions of one application's script, as lines of JSON ask."""

import importlib
import json
import sys

answers, sys.stdout = sys.stdout, sys.stderr
script = importlib.import_module(sys.argv[1])
for line in sys.stdin:
    function, *arguments = json.loads(line)
    print(json.dumps(getattr(script, function)(*arguments)), file=answers, flush=True)
