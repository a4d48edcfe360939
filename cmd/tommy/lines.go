package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"

	"example.com/tommy/client"
)

// sendEachLine sends the lines of input, without their line ends, until it ends or ctx does. It
// returns how many the sender accepted.
func sendEachLine(ctx context.Context, sender *client.Sender, input io.Reader) (sent int, err error) {
	// Reading cannot be interrupted, so it goes through a pipe that can.
	reader, writer := io.Pipe()
	go func() {
		_, err := io.Copy(writer, input)
		writer.CloseWithError(err)
	}()
	defer reader.Close()
	defer context.AfterFunc(ctx, func() { writer.CloseWithError(ctx.Err()) })()

	buffered := bufio.NewReaderSize(reader, 4*client.MaxPayload)
	for {
		line, err := buffered.ReadSlice('\n')
		switch {
		case errors.Is(err, io.EOF) && len(line) == 0:
			return sent, nil
		case errors.Is(err, bufio.ErrBufferFull) || len(trim(line)) > client.MaxPayload:
			return sent, fmt.Errorf("line %d is over the limit of %d bytes; shorten it, and send again from that line", sent+1, client.MaxPayload)
		case err != nil && !errors.Is(err, io.EOF):
			return sent, fmt.Errorf("stopped before line %d: %w", sent+1, err)
		}
		if _, err := sender.Send(ctx, trim(line)); err != nil {
			return sent, fmt.Errorf("line %d was not sent: %w", sent+1, err)
		}
		sent++
	}
}

func trim(line []byte) []byte {
	_, text, _ := bufio.ScanLines(line, true)
	return text
}
