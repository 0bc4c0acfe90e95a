"""The `slict2` command. Each subcommand has a module, which is imported only when it is called."""
