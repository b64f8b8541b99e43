from tests.scada.conftest import mosquitto, no_login_from_the_shell

__all__ = ["mosquitto", "no_login_from_the_shell"]
