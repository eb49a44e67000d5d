from sae_bridge.cli import main

main()
