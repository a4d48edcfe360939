//go:build cgo

// Command libtommy is the client package as a C library; 'make libtommy' builds it. tommy.h states
// the contract, and tommy.c calls the functions that are exported here.
package main

// #include "bridge.h"
import "C"

import (
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"example.com/tommy/client"
)

func main() {}

// The header and the client agree on the limit, or this does not compile.
var _ [client.MaxPayload]byte = [C.TOMMY_MAX_PAYLOAD]byte{}

// codedError is an error that names its own code.
type codedError struct {
	error
	code C.int
}

func invalid(format string, args ...any) error {
	return codedError{fmt.Errorf(format, args...), C.TOMMY_ERR_INVALID}
}

// codes gives the code of each of the client's errors. The first match counts: an event whose
// wait timed out, or was held up, is still on its way.
var codes = []codedError{
	{context.DeadlineExceeded, C.TOMMY_ERR_TIMEOUT},
	{client.ErrTooLarge, C.TOMMY_ERR_TOO_LARGE},
	{client.ErrUnknownOutcome, C.TOMMY_ERR_UNKNOWN_OUTCOME},
	{client.ErrRejected, C.TOMMY_ERR_REJECTED},
	{net.ErrClosed, C.TOMMY_ERR_CLOSED},
	{client.ErrReplaced, C.TOMMY_ERR_STOPPED},
	{client.ErrRemoved, C.TOMMY_ERR_STOPPED},
	{client.ErrVersion, C.TOMMY_ERR_STOPPED},
	{client.ErrConfig, C.TOMMY_ERR_INVALID},
	{client.ErrTimestamp, C.TOMMY_ERR_INVALID},
	{client.ErrSilent, C.TOMMY_ERR_SILENT},
	{client.ErrLoginRejected, C.TOMMY_ERR_LOGIN_REJECTED},
	{client.ErrGap, C.TOMMY_ERR_GAP},
	{client.ErrNewSession, C.TOMMY_ERR_NEW_SESSION},
	{client.ErrRewound, C.TOMMY_ERR_REWOUND},
	{client.ErrNoInterface, C.TOMMY_ERR_NO_INTERFACE},
}

func codeOf(err error) C.int {
	if coded, ok := errors.AsType[codedError](err); ok {
		return coded.code
	}
	for _, known := range codes {
		if errors.Is(err, known.error) {
			return known.code
		}
	}
	return C.TOMMY_ERR_FAILED
}

// call runs the body of an exported function, and turns its error into a code and a message.
// A panic must not reach C, where it would end the host program.
func call(message *C.error_message, body func() error) (code C.int) {
	defer func() {
		if cause := recover(); cause != nil {
			setText(message.text[:], fmt.Sprint("a fault in libtommy: ", cause))
			code = C.TOMMY_ERR_FAILED
		}
	}()
	err := body()
	if err == nil {
		return C.TOMMY_OK
	}
	setText(message.text[:], err.Error())
	return codeOf(err)
}

// limit returns a context that ends after a timeout of tommy.h.
func limit(timeout C.int) (context.Context, context.CancelFunc) {
	switch {
	case timeout < 0:
		return context.Background(), func() {}
	case timeout == 0:
		return expired, func() {}
	}
	return context.WithTimeout(context.Background(), time.Duration(timeout)*time.Millisecond)
}

// expired lets a call do what it can without waiting, and costs no timer.
var expired = func() context.Context {
	ctx, cancel := context.WithTimeout(context.Background(), 0)
	cancel()
	return ctx
}()
