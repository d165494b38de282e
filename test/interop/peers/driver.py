"""The other end of python.ts: a function's name as the argument, JSON in and JSON out."""
import json
import sys


def serve(peer_class):
    call = json.load(sys.stdin)
    peer = peer_class(**call["settings"])
    json.dump(getattr(peer, sys.argv[1])(**call["args"]), sys.stdout)
