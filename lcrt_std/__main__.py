from lcrt_std.cli import main

raise SystemExit(main())
