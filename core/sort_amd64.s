//go:build !purego

#include "textflag.h"

// PASS orders each pair of values from an offset on, and notes any change in Z3.
#define PASS(offset, loop) \
	XORQ       AX, AX               \
loop:                                   \
	VMOVDQU32  offset(SI)(AX*4), Z0 \
	VPROLQ     $32, Z0, Z1          \
	VPMINUD    Z1, Z0, Z2           \
	VPMAXUD    Z1, Z0, K1, Z2       \
	VMOVDQU32  Z2, offset(SI)(AX*4) \
	VPTERNLOGD $0xf6, Z0, Z2, Z3    \
	ADDQ       $16, AX              \
	CMPQ       AX, CX               \
	JL         loop

// func transposeRounds(values *sortable, count, rounds int) (sorted bool)
TEXT ·transposeRounds(SB), NOSPLIT, $0-25
	MOVQ  values+0(FP), SI
	MOVQ  count+8(FP), CX
	MOVQ  rounds+16(FP), DX
	MOVL  $0xaaaa, AX
	KMOVW AX, K1

	// A pass that changes nothing, after one over the other pairs, leaves the values sorted.
round:
	PASS(0, even)
	VPXORD   Z3, Z3, Z3
	PASS(4, odd)
	VPTESTMD Z3, Z3, K2
	KORTESTW K2, K2
	SETEQ    sorted+24(FP)
	JZ       done
	DECQ     DX
	JNZ      round

done:
	VZEROUPPER
	RET
