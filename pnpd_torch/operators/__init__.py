"""The operator A with its data term ½‖Au − b‖², and the preconditioner P."""
