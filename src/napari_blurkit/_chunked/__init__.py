"""How work on a stack is cut into tasks and scheduled, so that no method has to hold the stack."""
