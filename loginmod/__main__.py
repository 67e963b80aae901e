from loginmod.cli import main

main(prog_name="loginmod")
