"""Private: the controller process. Reports come in, and plans go to the backend."""
