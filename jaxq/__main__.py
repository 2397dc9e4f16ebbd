from jaxq.cli.app import run

run()
