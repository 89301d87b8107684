/* Where the eval loop keeps the three variables that every instruction uses.
   This file is part of ceval.c.

   GCC sees any instruction as able to follow any other, and so allocates
   registers for the loop as a whole.  It then keeps `frame` on the C stack,
   and with a profile `stack_pointer` too, which puts a store and a load into
   each instruction.  Naming their registers prevents that.

   All three are saved by callees, so that calls, signal handlers, debuggers
   and greenlets treat them as they treat any register that GCC chooses.  None
   is the frame pointer, or one that GCC uses to realign the stack. */

#if defined(__GNUC__) && !defined(__clang__) && defined(__x86_64__) \
    && defined(__OPTIMIZE__)
#  define IN_FRAME_REGISTER __asm__("r14")
#  define IN_NEXT_INSTR_REGISTER __asm__("r15")
#  define IN_STACK_POINTER_REGISTER __asm__("rbx")
#else
#  define IN_FRAME_REGISTER
#  define IN_NEXT_INSTR_REGISTER
#  define IN_STACK_POINTER_REGISTER
#endif
