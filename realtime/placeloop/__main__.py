from placeloop.cli import main

main()
