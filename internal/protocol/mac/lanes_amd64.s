//go:build !purego

#include "go_asm.h"
#include "textflag.h"

// SHA-256 (FIPS 180-4) of 16 messages at once, one in each 32-bit lane. Z0 to Z15 hold the message
// schedule, Z16 to Z23 the working variables a to h, and Z24 to Z27 are scratch.

// ZIP interleaves the lower halves of two rows into a, and their upper halves into b.
#define ZIP(a, b) \
	VMOVDQA32 a, Z24       \
	VPERMT2D  b, Z28, a    \
	VPERMT2D  Z24, Z29, b

#define ZIP4(a, b, c, d, e, f, g, h) \
	ZIP(a, b) \
	ZIP(c, d) \
	ZIP(e, f) \
	ZIP(g, h)

// TRANSPOSE exchanges the rows and columns of Z0 to Z15, one bit of their index at each step.
#define TRANSPOSE \
	ZIP4(Z0, Z8, Z1, Z9, Z2, Z10, Z3, Z11)     \
	ZIP4(Z4, Z12, Z5, Z13, Z6, Z14, Z7, Z15)   \
	ZIP4(Z0, Z4, Z1, Z5, Z2, Z6, Z3, Z7)       \
	ZIP4(Z8, Z12, Z9, Z13, Z10, Z14, Z11, Z15) \
	ZIP4(Z0, Z2, Z1, Z3, Z4, Z6, Z5, Z7)       \
	ZIP4(Z8, Z10, Z9, Z11, Z12, Z14, Z13, Z15) \
	ZIP4(Z0, Z1, Z2, Z3, Z4, Z5, Z6, Z7)       \
	ZIP4(Z8, Z9, Z10, Z11, Z12, Z13, Z14, Z15)

#define EACH_ROW(DO) \
	DO(0, Z0);   DO(1, Z1);   DO(2, Z2);   DO(3, Z3)   \
	DO(4, Z4);   DO(5, Z5);   DO(6, Z6);   DO(7, Z7)   \
	DO(8, Z8);   DO(9, Z9);   DO(10, Z10); DO(11, Z11) \
	DO(12, Z12); DO(13, Z13); DO(14, Z14); DO(15, Z15)

#define EACH_VARIABLE(DO) \
	DO(0, Z16); DO(1, Z17); DO(2, Z18); DO(3, Z19) \
	DO(4, Z20); DO(5, Z21); DO(6, Z22); DO(7, Z23)

#define LOAD_KEY(lane, w) \
	MOVQ      (lanes_keys+8*lane)(DI), SI \
	VMOVDQU32 Key_words(SI), w

// LOAD_BLOCK reads no byte past its message's end, and puts the padding's first byte there.
#define LOAD_BLOCK(lane, w) \
	MOVQ         (lanes_messages+8*lane)(DI), SI \
	VPBROADCASTB (lanes_left+lane)(DI), Z24      \
	VPCMPB       $1, Z24, Z25, K1                \
	VPCMPB       $0, Z24, Z25, K2                \
	VMOVDQU8.Z   (SI)(DX*1), K1, w               \
	VMOVDQU8     Z26, K2, w                      \
	VPSHUFB      Z27, w, w

// STORE_STATE takes words in the order that Key keeps them in.
#define STORE_STATE(at, f, e, b, a, h, g, d, c) \
	VMOVDQU32 a, (at+0*64)(DI) \
	VMOVDQU32 b, (at+1*64)(DI) \
	VMOVDQU32 c, (at+2*64)(DI) \
	VMOVDQU32 d, (at+3*64)(DI) \
	VMOVDQU32 e, (at+4*64)(DI) \
	VMOVDQU32 f, (at+5*64)(DI) \
	VMOVDQU32 g, (at+6*64)(DI) \
	VMOVDQU32 h, (at+7*64)(DI)

#define LOAD_WORD(i, v) VMOVDQU32 (64*i)(BX), v

#define ADD_WORD(i, v) \
	VPADDD    (64*i)(BX), v, v \
	VMOVDQU32 v, K3, (64*i)(BX)

// ADD_SIGMA adds to sum the exclusive or of two rotations of x and a third, or a shift.
#define ADD_SIGMA(x, r1, r2, THIRD, r3, sum) \
	VPRORD     $r1, x, Z24          \
	VPRORD     $r2, x, Z25          \
	THIRD      $r3, x, Z26          \
	VPTERNLOGD $0x96, Z26, Z25, Z24 \
	VPADDD     Z24, sum, sum

#define ADD_LOGIC(table, x, y, z, sum) \
	VMOVDQA32  x, Z27            \
	VPTERNLOGD $table, z, y, Z27 \
	VPADDD     Z27, sum, sum

// ROUND adds Ch (0xca) and Maj (0xe8), and leaves the new a in h.
#define ROUND(a, b, c, d, e, f, g, h, w, k) \
	VPADDD.BCST (4*k)(AX), h, h         \
	VPADDD      w, h, h                 \
	ADD_LOGIC(0xca, e, f, g, h)         \
	ADD_SIGMA(e, 6, 11, VPRORD, 25, h)  \
	VPADDD      h, d, d                 \
	ADD_LOGIC(0xe8, a, b, c, h)         \
	ADD_SIGMA(a, 2, 13, VPRORD, 22, h)

#define EIGHT_ROUNDS(w0, w1, w2, w3, w4, w5, w6, w7) \
	ROUND(Z16, Z17, Z18, Z19, Z20, Z21, Z22, Z23, w0, 0) \
	ROUND(Z23, Z16, Z17, Z18, Z19, Z20, Z21, Z22, w1, 1) \
	ROUND(Z22, Z23, Z16, Z17, Z18, Z19, Z20, Z21, w2, 2) \
	ROUND(Z21, Z22, Z23, Z16, Z17, Z18, Z19, Z20, w3, 3) \
	ROUND(Z20, Z21, Z22, Z23, Z16, Z17, Z18, Z19, w4, 4) \
	ROUND(Z19, Z20, Z21, Z22, Z23, Z16, Z17, Z18, w5, 5) \
	ROUND(Z18, Z19, Z20, Z21, Z22, Z23, Z16, Z17, w6, 6) \
	ROUND(Z17, Z18, Z19, Z20, Z21, Z22, Z23, Z16, w7, 7) \
	ADDQ $32, AX

// NEXT_WORD replaces w by the word 16 after it, from those 1, 9 and 14 after it.
#define NEXT_WORD(w, w1, w9, w14) \
	ADD_SIGMA(w1, 7, 18, VPSRLD, 3, w)    \
	VPADDD w9, w, w                       \
	ADD_SIGMA(w14, 17, 19, VPSRLD, 10, w)

#define EIGHT_WORDS(w0, w1, w2, w3, w4, w5, w6, w7, w8, w9, w10, w11, w12, w13, w14, w15) \
	NEXT_WORD(w0, w1, w9, w14)  \
	NEXT_WORD(w1, w2, w10, w15) \
	NEXT_WORD(w2, w3, w11, w0)  \
	NEXT_WORD(w3, w4, w12, w1)  \
	NEXT_WORD(w4, w5, w13, w2)  \
	NEXT_WORD(w5, w6, w14, w3)  \
	NEXT_WORD(w6, w7, w15, w4)  \
	NEXT_WORD(w7, w8, w0, w5)

// compress hashes the block in Z0 to Z15 into the state at BX, for the lanes in K3.
TEXT compress<>(SB), NOSPLIT, $0
	EACH_VARIABLE(LOAD_WORD)
	LEAQ ·roundConstants(SB), AX
	MOVQ $3, CX

sixteen:
	EIGHT_ROUNDS(Z0, Z1, Z2, Z3, Z4, Z5, Z6, Z7)
	EIGHT_WORDS(Z0, Z1, Z2, Z3, Z4, Z5, Z6, Z7, Z8, Z9, Z10, Z11, Z12, Z13, Z14, Z15)
	EIGHT_ROUNDS(Z8, Z9, Z10, Z11, Z12, Z13, Z14, Z15)
	EIGHT_WORDS(Z8, Z9, Z10, Z11, Z12, Z13, Z14, Z15, Z0, Z1, Z2, Z3, Z4, Z5, Z6, Z7)
	DECQ CX
	JNZ  sixteen
	EIGHT_ROUNDS(Z0, Z1, Z2, Z3, Z4, Z5, Z6, Z7)
	EIGHT_ROUNDS(Z8, Z9, Z10, Z11, Z12, Z13, Z14, Z15)
	EACH_VARIABLE(ADD_WORD)
	RET

#define BROADCAST(value, to) \
	MOVL         $value, AX \
	VPBROADCASTD AX, to

// func tagLanes(l *lanes)
TEXT ·tagLanes(SB), NOSPLIT, $8-8
	MOVQ      l+0(FP), DI
	VPMOVZXBD zipLower<>(SB), Z28
	VPMOVZXBD zipUpper<>(SB), Z29
	EACH_ROW(LOAD_KEY)
	TRANSPOSE
	STORE_STATE(lanes_inner, Z0, Z1, Z2, Z3, Z4, Z5, Z6, Z7)
	STORE_STATE(lanes_outer, Z8, Z9, Z10, Z11, Z12, Z13, Z14, Z15)

	// DX is the block's offset, Z30 the bytes from there to each message's end, and Z31 the
	// bits hashed in all, with the key's block.
	LEAQ      lanes_inner(DI), BX
	XORQ      DX, DX
	VMOVDQU32 lanes_lengths(DI), Z30
	BROADCAST(64, Z24)
	VPADDD    Z24, Z30, Z31
	VPSLLD    $3, Z31, Z31

block:
	// A message goes on until nine bytes of padding fit.
	BROADCAST(-9, Z24)
	VPCMPD   $6, Z24, Z30, K3
	KORTESTW K3, K3
	JZ       outer

	VPMOVSDB        Z30, lanes_left(DI)
	VMOVDQU8        ascending<>(SB), Z25
	BROADCAST(0x80808080, Z26)
	VBROADCASTI32X4 ·bigEndian(SB), Z27
	EACH_ROW(LOAD_BLOCK)
	TRANSPOSE
	BROADCAST(64-9, Z24)
	VPCMPD          $2, Z24, Z30, K1
	VMOVDQA32       Z31, K1, Z15
	CALL            compress<>(SB)
	BROADCAST(64, Z24)
	VPSUBD          Z24, Z30, Z30
	ADDQ            $64, DX
	JMP             block

outer:
	// The inner hash, a one bit, zeros, and the length: the key's block and a hash are 768 bits.
	LOAD_WORD(0, Z0); LOAD_WORD(1, Z1); LOAD_WORD(2, Z2); LOAD_WORD(3, Z3)
	LOAD_WORD(4, Z4); LOAD_WORD(5, Z5); LOAD_WORD(6, Z6); LOAD_WORD(7, Z7)
	BROADCAST(0x80000000, Z8)
	VPXORD Z9, Z9, Z9; VPXORD Z10, Z10, Z10; VPXORD Z11, Z11, Z11
	VPXORD Z12, Z12, Z12; VPXORD Z13, Z13, Z13; VPXORD Z14, Z14, Z14
	BROADCAST(768, Z15)
	LEAQ   lanes_outer(DI), BX
	KXNORW K3, K3, K3
	CALL   compress<>(SB)
	VZEROUPPER
	RET

// Indexes for ZIP. Those from 16 on choose from the other row.
DATA zipLower<>+0(SB)/8, $0x1303120211011000
DATA zipLower<>+8(SB)/8, $0x1707160615051404
GLOBL zipLower<>(SB), RODATA|NOPTR, $16

DATA zipUpper<>+0(SB)/8, $0x0b1b0a1a09190818
DATA zipUpper<>+8(SB)/8, $0x0f1f0e1e0d1d0c1c
GLOBL zipUpper<>(SB), RODATA|NOPTR, $16

DATA ascending<>+0(SB)/8, $0x0706050403020100
DATA ascending<>+8(SB)/8, $0x0f0e0d0c0b0a0908
DATA ascending<>+16(SB)/8, $0x1716151413121110
DATA ascending<>+24(SB)/8, $0x1f1e1d1c1b1a1918
DATA ascending<>+32(SB)/8, $0x2726252423222120
DATA ascending<>+40(SB)/8, $0x2f2e2d2c2b2a2928
DATA ascending<>+48(SB)/8, $0x3736353433323130
DATA ascending<>+56(SB)/8, $0x3f3e3d3c3b3a3938
GLOBL ascending<>(SB), RODATA|NOPTR, $64
