id: pkf_blocks_block
label: Periodic Kalman Filter
category: '[pkf-blocks]'
flags: [python]

parameters:
-   id: file
    label: Saved Block
    dtype: file_open
-   id: type
    label: Type
    dtype: enum
    default: float
    options: [float, f64]
    option_labels: [Float 32, Float 64]
    option_attributes:
        numpy: [float32, float64]
    hide: part
-   id: channels
    label: Channels
    dtype: int
    default: '1'
    hide: part
-   id: controls
    label: Controls
    dtype: int
    default: '0'
    hide: part
-   id: outputs
    label: Outputs
    dtype: int
    default: '1'
    hide: part
-   id: capacity
    label: Buffer
    dtype: int
    default: '65536'
    hide: part

inputs:
-   label: z
    domain: stream
    dtype: ${ type }
    multiplicity: ${ channels }
-   label: u
    domain: stream
    dtype: ${ type }
    multiplicity: ${ controls }
    hide: ${ controls == 0 }

outputs:
-   domain: stream
    dtype: ${ type }
    multiplicity: ${ outputs }

asserts:
- ${ channels > 0 }
- ${ controls >= 0 }
- ${ outputs > 0 }

templates:
    imports: import pkf_blocks
    make: |-
        pkf_blocks.to_gnuradio(pkf_blocks.load(${file}), dtype="${type.numpy}", name="${id}", inputs=${channels}, buffer=${capacity})

documentation: |-
    Runs a filter or pipeline that was written by pkf_blocks.save, from the state that it was saved in.

    Set Channels, Controls and Outputs to its ninputs, ncontrols and noutputs. NaN in a channel is a gap.
    A refused sample ends the flowgraph, and the reason is logged.

    Buffer is the least number of samples that its streams can hold. More is faster. Fewer shorten the delay behind a source that runs ahead.

file_format: 1
