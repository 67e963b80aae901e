import importlib
import sys

sys.path.insert(0, f"{sys.prefix}/werkzeug2")
security = importlib.import_module("werkzeug.security")

generate, check = security.generate_password_hash, security.check_password_hash
