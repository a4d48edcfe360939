// Package fixtest builds the gateway in examples/fix, and drives it with a QuickFIX initiator. It
// stands apart because the go command refuses C++ files in a package that does not use cgo.
package fixtest
