"""From arithmetic to running code: LLVM for this processor, or C for another."""
