package main

import (
	"io"
	"os"
	"time"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"
)

// progressBar draws on a terminal, and nowhere else.
// It returns a function to call with the bytes done and in all, and one to call at the end.
func progressBar(out io.Writer, what string) (update func(done, total int64), finish func()) {
	file, isFile := out.(*os.File)
	bar := progressbar.NewOptions64(1, progressbar.OptionSetWriter(out), progressbar.OptionSetDescription(what),
		progressbar.OptionShowBytes(true), progressbar.OptionThrottle(100*time.Millisecond),
		progressbar.OptionSetVisibility(isFile && term.IsTerminal(int(file.Fd()))))
	update = func(done, total int64) {
		bar.ChangeMax64(total + 1) // so that it does not finish by itself
		_ = bar.Set64(done)
	}
	return update, func() { _ = bar.Clear() }
}
