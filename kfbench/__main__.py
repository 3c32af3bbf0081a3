from kfbench.cli import main

main(prog_name="kfbench")
