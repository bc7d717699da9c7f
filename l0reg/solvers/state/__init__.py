"""What every solver works on: the workspace, its working set, and the Newton refit."""
